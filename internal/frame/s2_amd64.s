//go:build !purego

#include "go_asm.h"
#include "textflag.h"

#define SRC      SI  // the tag of the current element
#define DST      DI  // where its bytes go
#define DST_BASE R8
#define DST_LAST R9  // the last place at which a whole step may be written
#define SRC_LAST R10 // the last place at which an element may start
#define TAGS     R11
#define PREVIOUS R12 // the offset of the last copy
#define TAG      AX
#define LENGTH   CX
#define OFFSET   DX
#define FROM     BX  // where the element's bytes come from
#define ADVANCE  R13 // the size of the element in the block
#define TEMP     R14
#define KIND     R15
#define COUNT    R15 // shares a register with KIND

// These tags have their length in the bytes that follow.
#define LITERAL_1_BYTE  $(60<<2)
#define LITERAL_2_BYTES $(61<<2)
#define REPEAT_1_BYTE   $(5<<2|1)
#define REPEAT_2_BYTES  $(6<<2|1)

// STEP moves s2StepBytes. Both loads come first, since the two ranges may overlap.
#define STEP(from, to) \
	VMOVDQU (from), Y0   \
	VMOVDQU 32(from), Y1 \
	VMOVDQU Y0, (to)     \
	VMOVDQU Y1, 32(to)

// func decodeWithTags(d *s2Decoder, tags *[256]s2Tag)
//
// SRC, DST and PREVIOUS change only once an element is known to be in bounds, so that a jump
// to done leaves the whole element to the caller.
TEXT ·decodeWithTags(SB), NOSPLIT, $0-16
	MOVQ d+0(FP), AX
	MOVQ s2Decoder_dst(AX), DST_BASE
	MOVQ s2Decoder_written(AX), DST
	MOVQ s2Decoder_offset(AX), PREVIOUS
	MOVQ tags+8(FP), TAGS
	ADDQ DST_BASE, DST

	// An element reads up to a step and a byte beyond its tag. The limits may lie below their
	// slices, and so are compared as signed numbers.
	MOVQ    (s2Decoder_dst+8)(AX), DST_LAST
	LEAQ    -const_s2StepBytes(DST_BASE)(DST_LAST*1), DST_LAST
	MOVQ    (s2Decoder_src+16)(AX), SRC_LAST
	SUBQ    $(const_s2StepBytes+1), SRC_LAST
	CMPQ    SRC_LAST, (s2Decoder_src+8)(AX)
	CMOVQGT (s2Decoder_src+8)(AX), SRC_LAST
	MOVQ    s2Decoder_src(AX), SRC
	LEAQ    -1(SRC)(SRC_LAST*1), SRC_LAST
	ADDQ    s2Decoder_read(AX), SRC

loadTag:
	CMPQ    SRC, SRC_LAST
	JGT     done
	MOVBLZX (SRC), TAG

	PCALIGN $64

element:
	CMPQ    SRC, SRC_LAST
	JGT     done
	CMPQ    DST, DST_LAST
	JGT     done
	MOVWLZX (SRC), TEMP
	CMPL    TEMP, REPEAT_1_BYTE
	JEQ     shortRepeat

lookUp:
	MOVWLZX s2Tag_length(TAGS)(TAG*8), LENGTH
	MOVWLZX 1(SRC), OFFSET
	ANDW    s2Tag_offsetMask(TAGS)(TAG*8), OFFSET
	ADDW    s2Tag_offsetBase(TAGS)(TAG*8), OFFSET
	CMPL    OFFSET, LENGTH
	JB      unusual

	// After its tag, a literal has its code plus one bytes, and a copy has as many as its
	// kind. Finding the next tag sets the pace of the loop, so both places are loaded at
	// once. A literal keeps the last copy's offset, which passes the test below.
	MOVL    TAG, ADVANCE
	SHRL    $2, ADVANCE
	MOVL    TAG, KIND
	MOVBLZX 2(SRC)(ADVANCE*1), TAG
	INCL    ADVANCE
	ANDL    $3, KIND
	MOVBLZX 1(SRC)(KIND*1), TEMP
	CMOVLNE TEMP, TAG
	CMOVLNE KIND, ADVANCE
	CMOVQEQ PREVIOUS, OFFSET
	MOVQ    DST, FROM
	SUBQ    OFFSET, FROM
	CMPQ    FROM, DST_BASE
	JLT     done
	LEAQ    1(SRC), TEMP
	TESTL   KIND, KIND
	CMOVQEQ TEMP, FROM
	LEAQ    (TEMP)(ADVANCE*1), SRC
	STEP(FROM, DST)
	MOVQ    OFFSET, PREVIOUS
	ADDQ    LENGTH, DST
	JMP     element

shortRepeat:
	// Records of one layout are full of repeats, so the commonest kind has a short way. The
	// tag was compared together with the next byte, which is zero in a repeat.
	MOVBLZX 2(SRC), LENGTH
	ADDL    $8, LENGTH
	CMPQ    LENGTH, PREVIOUS
	JA      lookUp
	CMPL    LENGTH, $const_s2StepBytes
	JA      lookUp
	MOVBLZX 3(SRC), TAG
	MOVQ    DST, FROM
	SUBQ    PREVIOUS, FROM
	STEP(FROM, DST)
	ADDQ    $3, SRC
	ADDQ    LENGTH, DST
	JMP     element

unusual:
	MOVL  TAG, KIND
	ANDL  $3, KIND
	JZ    longLiteral
	LEAL  1(KIND), ADVANCE
	CMPL  KIND, $const_s2Copy2
	JA    done
	JEQ   copy
	TESTL OFFSET, OFFSET
	JNZ   copy

	// An s2Copy1 with an offset of zero is a repeat.
	MOVQ    PREVIOUS, OFFSET
	CMPL    TAG, REPEAT_1_BYTE
	JB      copy
	JA      longRepeat
	MOVBLZX 2(SRC), LENGTH
	ADDL    $8, LENGTH
	MOVL    $3, ADVANCE

copy:
	MOVQ    DST, FROM
	SUBQ    OFFSET, FROM
	CMPQ    FROM, DST_BASE
	JLT     done
	CMPQ    LENGTH, OFFSET
	JA      longCopy
	CMPQ    LENGTH, $const_s2StepBytes
	JA      longCopy
	ADDQ    ADVANCE, SRC
	MOVBLZX (SRC), TAG
	STEP(FROM, DST)
	MOVQ    OFFSET, PREVIOUS
	ADDQ    LENGTH, DST
	JMP     element

longRepeat:
	CMPL    TAG, REPEAT_2_BYTES
	JNE     done
	MOVWLZX 2(SRC), LENGTH
	ADDL    $260, LENGTH
	MOVL    $4, ADVANCE
	JMP     copy

longCopy:
	TESTQ OFFSET, OFFSET
	JZ    done
	LEAQ  (DST)(LENGTH*1), TEMP
	CMPQ  TEMP, DST_LAST
	JGT   done
	MOVQ  OFFSET, PREVIOUS
	ADDQ  ADVANCE, SRC

	// From here on OFFSET is how many bytes at FROM are ready. If a copy is longer than
	// that it repeats a pattern, which doubles at each turn.
turn:
	CMPQ    OFFSET, LENGTH
	CMOVQGT LENGTH, OFFSET
	XORL    COUNT, COUNT

piece:
	VMOVDQU (FROM)(COUNT*1), Y0
	VMOVDQU 32(FROM)(COUNT*1), Y1
	VMOVDQU Y0, (DST)(COUNT*1)
	VMOVDQU Y1, 32(DST)(COUNT*1)
	ADDQ    $const_s2StepBytes, COUNT
	CMPQ    COUNT, OFFSET
	JB      piece
	ADDQ    OFFSET, DST
	SUBQ    OFFSET, LENGTH
	JZ      loadTag
	ADDQ    OFFSET, OFFSET
	JMP     turn

longLiteral:
	MOVBLZX 1(SRC), LENGTH
	LEAQ    2(SRC), FROM
	CMPL    TAG, LITERAL_2_BYTES
	JB      literal
	JA      done
	MOVWLZX 1(SRC), LENGTH
	INCQ    FROM

literal:
	INCL LENGTH
	LEAQ (DST)(LENGTH*1), TEMP
	CMPQ TEMP, DST_LAST
	JGT  done
	LEAQ (FROM)(LENGTH*1), TEMP
	CMPQ TEMP, SRC_LAST
	JGT  done
	MOVQ TEMP, SRC
	MOVQ LENGTH, OFFSET
	JMP  turn

done:
	VZEROUPPER
	MOVQ d+0(FP), AX
	SUBQ s2Decoder_src(AX), SRC
	SUBQ DST_BASE, DST
	MOVQ SRC, s2Decoder_read(AX)
	MOVQ DST, s2Decoder_written(AX)
	MOVQ PREVIOUS, s2Decoder_offset(AX)
	RET
