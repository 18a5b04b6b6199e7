//go:build race

package lsm

const Race = true
