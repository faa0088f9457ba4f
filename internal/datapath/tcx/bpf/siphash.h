// SPDX-License-Identifier: MIT OR GPL-2.0-only
// The hash of a flow: SipHash-2-4 of whole little-endian words.
#pragma once

#include "inner.h"

#define ROTATE(x, bits) ((x) << (bits) | (x) >> (64 - (bits)))

static __always_inline void sip_round(__u64 v[4])
{
	v[0] += v[1];
	v[2] += v[3];
	v[1] = ROTATE(v[1], 13) ^ v[0];
	v[3] = ROTATE(v[3], 16) ^ v[2];
	v[0] = ROTATE(v[0], 32) + v[3];
	v[2] += v[1];
	v[1] = ROTATE(v[1], 17) ^ v[2];
	v[3] = ROTATE(v[3], 21) ^ v[0];
	v[2] = ROTATE(v[2], 32);
}

static __always_inline void sip_absorb(__u64 v[4], __u64 word)
{
	v[3] ^= word;
	sip_round(v);
	sip_round(v);
	v[0] ^= word;
}

static __always_inline __u64 siphash(__u64 k0, __u64 k1, const __u64 *words, const int count)
{
	__u64 v[4] = {
		k0 ^ 0x736f6d6570736575, k1 ^ 0x646f72616e646f6d,
		k0 ^ 0x6c7967656e657261, k1 ^ 0x7465646279746573,
	};
#pragma clang loop unroll(full)
	for (int i = 0; i < count; i++)
		sip_absorb(v, words[i]);
	sip_absorb(v, (__u64)count * 8 << 56);
	v[2] ^= 0xff;
#pragma clang loop unroll(full)
	for (int i = 0; i < 4; i++)
		sip_round(v);
	return v[0] ^ v[1] ^ v[2] ^ v[3];
}

volatile const __u64 hash_key[2];

// entropy_of is flowlabel.Key.Hash.
static __always_inline __u32 entropy_of(const union tuple *flow)
{
	__u32 hash = siphash(hash_key[0], hash_key[1], flow->words, 5);
	return hash & LABEL_MASK ? hash : hash | 1;
}
