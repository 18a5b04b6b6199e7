//go:build !unix

package server

import "errors"

func connectionRoom() int { return 1 << 20 }

const directSockets = false

func receiveNow(uintptr, []byte) (int, error) { return 0, errors.ErrUnsupported }
func sendNow(uintptr, []byte) (int, error)    { return 0, errors.ErrUnsupported }
