//go:build !unix

package server

import "errors"

// connectionRoom sets no real limit, since there is no limit on descriptors to respect.
func connectionRoom() int { return 1 << 20 }

const hasRawCalls = false

func receiveNow(uintptr, []byte) (int, error) { return 0, errors.ErrUnsupported }
func sendNow(uintptr, []byte) (int, error)    { return 0, errors.ErrUnsupported }
