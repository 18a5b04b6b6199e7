//go:build !amd64 || purego

package wire

const canFold = false

func fold(uint32, []byte) uint32 { panic("varve: this platform has no assembly for checksums") }
