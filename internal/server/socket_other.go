//go:build !unix

package server

func connectionRoom() int { return 1 << 20 }

func writeNow(uintptr, []byte) int { return 0 }
