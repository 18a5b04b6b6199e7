//go:build !race

package lsm

const Race = false
