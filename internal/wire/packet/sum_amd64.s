#include "textflag.h"

// func sumAVX2(b *byte, n int) uint32
//
// Y0 and Y2 add whole 32-bit lanes, and may wrap. Y1 and Y3 add only the high
// halves. The sum of the low halves is then the first less the second shifted up.
TEXT ·sumAVX2(SB), NOSPLIT, $0-20
	MOVQ  b+0(FP), SI
	MOVQ  n+8(FP), CX
	VPXOR Y0, Y0, Y0
	VPXOR Y1, Y1, Y1
	VPXOR Y2, Y2, Y2
	VPXOR Y3, Y3, Y3

loop:
	VMOVDQU (SI), Y4
	VMOVDQU 32(SI), Y5
	VPADDD  Y4, Y0, Y0
	VPADDD  Y5, Y2, Y2
	VPSRLD  $16, Y4, Y4
	VPSRLD  $16, Y5, Y5
	VPADDD  Y4, Y1, Y1
	VPADDD  Y5, Y3, Y3
	ADDQ    $64, SI
	SUBQ    $64, CX
	JNZ     loop

	VPADDD Y2, Y0, Y0
	VPADDD Y3, Y1, Y1
	VPSLLD $16, Y1, Y2
	VPSUBD Y2, Y0, Y0
	VPADDD Y1, Y0, Y0

	// Add the eight lanes together.
	VEXTRACTI128 $1, Y0, X1
	VPADDD       X1, X0, X0
	VPSHUFD      $0x4e, X0, X1
	VPADDD       X1, X0, X0
	VPSHUFD      $0xb1, X0, X1
	VPADDD       X1, X0, X0
	VMOVD        X0, AX
	VZEROUPPER
	MOVL         AX, ret+16(FP)
	RET
