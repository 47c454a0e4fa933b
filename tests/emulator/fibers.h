#pragma once

typedef unsigned long long Word;
struct Dim3 { unsigned x, y, z; };
extern Dim3 threadIdx, blockIdx, gridDim;

// Waits for the whole block, and says whether any thread raised its flag.
bool meet_block(bool flag);
// Waits for the whole warp, and gives each lane's word. Only `orders_memory` makes it a fence.
const Word* meet_warp(unsigned mask, Word word, bool orders_memory);
Word word_of_lane(const Word* words, int lane);

// Generated beside the kernels: calls one of them, by its number.
void enter_kernel(int kernel, Word* arguments);
