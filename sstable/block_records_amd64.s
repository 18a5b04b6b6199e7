//go:build !purego

#include "go_asm.h"
#include "textflag.h"

DATA byteIndexes<>+0(SB)/8, $0x0706050403020100
DATA byteIndexes<>+8(SB)/8, $0x0f0e0d0c0b0a0908
GLOBL byteIndexes<>(SB), RODATA|NOPTR, $16

DATA wordLengths<>+0(SB)/8, $0x1010101010101010
DATA wordLengths<>+8(SB)/8, $0x1010101010101010
GLOBL wordLengths<>(SB), RODATA|NOPTR, $16

#define RECORD SI
#define LAST_RECORD R8 // the last address at which a record has room
#define KEYS DI
#define LAST_START R9
#define LAST_END R10
#define PLACE R11
#define LEFT R12 // places
#define VALUE_END DX

// func decodeShortRecords(d *recordDecoder, places []place) int
//
// Each word of a key is blended from the same word of the key before and from the record,
// and is stored once. Keys start at multiples of a word, so each load of the key before
// matches one earlier store, and the processor need not wait for that to reach its cache.
//
// The record is loaded from as many bytes before its own as it shares. Those lie within
// d.records, since every shared byte was some earlier record's own.
TEXT ·decodeShortRecords(SB), NOSPLIT, $8-40
	MOVQ  d+0(FP), AX
	MOVQ  places_base+8(FP), PLACE
	MOVQ  places_len+16(FP), LEFT
	MOVQ  recordDecoder_records(AX), RECORD
	MOVQ  (recordDecoder_records+16)(AX), LAST_RECORD
	LEAQ  -const_shortRecordRoom(RECORD)(LAST_RECORD*1), LAST_RECORD
	ADDQ  recordDecoder_offset(AX), RECORD
	MOVQ  recordDecoder_keys(AX), KEYS
	MOVQ  (recordDecoder_keys+16)(AX), BX
	SUBQ  $const_shortKeyRoom, BX
	MOVQ  BX, maxLastEnd-8(SP)
	MOVQ  recordDecoder_lastStart(AX), LAST_START
	MOVQ  recordDecoder_lastEnd(AX), LAST_END
	MOVQ  recordDecoder_valueEnd(AX), VALUE_END
	MOVOU byteIndexes<>(SB), X6
	MOVOU wordLengths<>(SB), X7
	TESTQ LEFT, LEFT
	JZ    done

record:
	CMPQ RECORD, LAST_RECORD
	JGT  done
	CMPQ LAST_END, maxLastEnd-8(SP)
	JGT  done

	// BX is the bytes that are shared, and CX the record's own.
	MOVL    (RECORD), AX
	TESTL   $0x8080, AX
	JNZ     done
	MOVBLZX AL, BX
	MOVBLZX AH, CX
	LEAQ    (LAST_START)(BX*1), R13
	CMPQ    R13, LAST_END
	JGT     done

	// R13 is the length of the value.
	SHRL    $16, AX
	MOVBLZX AL, R13
	TESTB   $0x80, AL
	JZ      key
	TESTL   $0x8000, AX
	JNZ     done
	ANDL    $0x7f, R13
	SHRL    $8, AX
	SHLL    $7, AX
	ORL     AX, R13
	INCQ    RECORD

key:
	ADDQ R13, VALUE_END

	// Every byte of X1 is how many shared bytes are left.
	IMUL3L $0x01010101, BX, AX
	MOVL   AX, X1
	PSHUFD $0, X1, X1

	// AX is where the key would start in the record, R13 is the key before, and R14 the new one.
	LEAQ 3(RECORD), AX
	LEAQ (AX)(CX*1), RECORD
	SUBQ BX, AX
	ADDQ BX, CX
	LEAQ (KEYS)(LAST_START*1), R13
	LEAQ (const_wordBytes-1)(LAST_END), LAST_START
	ANDQ $-const_wordBytes, LAST_START
	LEAQ (LAST_START)(CX*1), LAST_END
	LEAQ (KEYS)(LAST_START*1), R14
	XORL BX, BX

word:
	MOVO    X1, X2
	PCMPGTB X6, X2
	MOVOU   (R13)(BX*1), X0
	MOVOU   (AX)(BX*1), X3
	PAND    X2, X0
	PANDN   X3, X2
	POR     X2, X0
	MOVOU   X0, (R14)(BX*1)
	PSUBUSB X7, X1
	ADDQ    $const_wordBytes, BX
	CMPQ    BX, CX
	JLT     word

	MOVL LAST_START, place_keyStart(PLACE)
	MOVL LAST_END, place_keyEnd(PLACE)
	MOVL VALUE_END, place_valueEnd(PLACE)
	ADDQ $place__size, PLACE
	DECQ LEFT
	JNZ  record

done:
	MOVQ d+0(FP), AX
	SUBQ recordDecoder_records(AX), RECORD
	MOVQ RECORD, recordDecoder_offset(AX)
	MOVQ LAST_START, recordDecoder_lastStart(AX)
	MOVQ LAST_END, recordDecoder_lastEnd(AX)
	MOVQ VALUE_END, recordDecoder_valueEnd(AX)
	MOVQ places_len+16(FP), AX
	SUBQ LEFT, AX
	MOVQ AX, ret+32(FP)
	RET
