//go:build !purego

#include "go_asm.h"
#include "textflag.h"

#define STATE AX
#define DATA  SI
#define LEFT  CX
#define TABLE DI

// FOLD moves each 16 bytes of sum forward by a multiplier, and adds next to them. The
// constant 0x96 selects the exclusive or of three operands.
#define FOLD(multiplier, next, sum, scratch) \
	VPCLMULQDQ $0x00, multiplier, sum, scratch \
	VPCLMULQDQ $0x11, multiplier, sum, sum     \
	VPTERNLOGD $0x96, next, scratch, sum

// func foldWith(state uint32, data []byte, m *multipliers) uint32
TEXT ·foldWith(SB), NOSPLIT, $0-44
	MOVL state+0(FP), STATE
	MOVQ data_base+8(FP), DATA
	MOVQ data_len+16(FP), LEFT
	MOVQ m+32(FP), TABLE
	CMPQ LEFT, $256
	JB   words

	// Z0 to Z3 take the first 256 bytes, with the state added to the first four.
	VMOVD           STATE, X0
	VPXORQ          (DATA), Z0, Z0
	VMOVDQU64       64(DATA), Z1
	VMOVDQU64       128(DATA), Z2
	VMOVDQU64       192(DATA), Z3
	VBROADCASTI32X4 multipliers_by256Bytes(TABLE), Z4
	JMP             next256

fold256:
	FOLD(Z4, (DATA), Z0, Z5)
	FOLD(Z4, 64(DATA), Z1, Z5)
	FOLD(Z4, 128(DATA), Z2, Z5)
	FOLD(Z4, 192(DATA), Z3, Z5)

next256:
	ADDQ $256, DATA
	SUBQ $256, LEFT
	CMPQ LEFT, $256
	JAE  fold256

	// Fold the four vectors into Z0, and go on by 64 bytes at a step.
	VBROADCASTI32X4 multipliers_by128Bytes(TABLE), Z4
	FOLD(Z4, Z2, Z0, Z5)
	FOLD(Z4, Z3, Z1, Z5)
	VBROADCASTI32X4 multipliers_by64Bytes(TABLE), Z4
	FOLD(Z4, Z1, Z0, Z5)

fold64:
	CMPQ LEFT, $64
	JB   narrow
	FOLD(Z4, (DATA), Z0, Z5)
	ADDQ $64, DATA
	SUBQ $64, LEFT
	JMP  fold64

narrow:
	// Fold Z0 down to 16 bytes, whose CRC is the state.
	VEXTRACTI64X4  $1, Z0, Y1
	VBROADCASTI128 multipliers_by32Bytes(TABLE), Y4
	FOLD(Y4, Y1, Y0, Y5)
	VEXTRACTI128   $1, Y0, X1
	VMOVDQU        multipliers_by16Bytes(TABLE), X4
	FOLD(X4, X1, X0, X5)
	VMOVQ          X0, BX
	VPEXTRQ        $1, X0, DX
	VZEROUPPER
	XORL           STATE, STATE
	CRC32Q         BX, STATE
	CRC32Q         DX, STATE

words:
	SUBQ $8, LEFT
	JB   rest

word:
	CRC32Q (DATA), STATE
	ADDQ   $8, DATA
	SUBQ   $8, LEFT
	JAE    word

rest:
	// The low three bits of LEFT still count the bytes that remain.
	TESTQ  $4, LEFT
	JZ     two
	CRC32L (DATA), STATE
	ADDQ   $4, DATA

two:
	TESTQ  $2, LEFT
	JZ     one
	CRC32W (DATA), STATE
	ADDQ   $2, DATA

one:
	TESTQ  $1, LEFT
	JZ     done
	CRC32B (DATA), STATE

done:
	MOVL STATE, ret+40(FP)
	RET
