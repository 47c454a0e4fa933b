// Runs a grid on one core: blocks in a shuffled order, and a fiber for each thread of a block.
// Threads that meet are woken in a shuffled order, the last woken first, so each warp runs as far
// ahead as the barriers let it. This file is never instrumented: the thread sanitiser sees only
// the kernels' accesses, and the order that their barriers give them.
#include "fibers.h"

#include <ucontext.h>

#include <cstdio>
#include <cstdlib>
#include <numeric>
#include <vector>

#ifdef __x86_64__
#include <xmmintrin.h>
#endif

#ifdef WATCH_RACES
#include <sanitizer/tsan_interface.h>
#define RACES(statement) statement
#else
#define RACES(statement)
#endif

Dim3 threadIdx, blockIdx, gridDim;
extern char __start_shared_memory[], __stop_shared_memory[];

namespace {

constexpr int THREADS = 256, STACK = 128 * 1024 + 192;

struct Fiber {
    void* jump[5];
    void* watcher;
};

// A fast thread may reach the next meeting before a slow one has left this one, hence the twos.
struct Meeting {
    int arrived, round;
    Word words[2][32];
    char order[2];
};

Fiber fibers[THREADS], host, *running = &host;
Meeting block, warps[THREADS / 32];
int ready[THREADS], n_ready, n_finished, kernel_number;
Word *kernel_arguments, state = 1;
bool partial_mask;
RACES(char block_start; char block_end;)

template <typename T>
void shuffle(T* items, Word n) {
    for (; n > 1; --n) {
        state = state * 6364136223846793005ull + 1442695040888963407ull;
        std::swap(items[n - 1], items[(state >> 32) * n >> 32]);
    }
}

void wake(int first, int n) {
    std::iota(ready + n_ready, ready + n_ready + n, first);
    shuffle(ready + n_ready, n);
    n_ready += n;
}

// swapcontext makes a system call, and would be fifty times slower.
__attribute__((noinline)) void jump_to(Fiber* fiber) { __builtin_longjmp(fiber->jump, 1); }

__attribute__((noinline)) void run_next() {
    Fiber* self = running;
    running = n_ready ? &fibers[threadIdx.x = ready[--n_ready]] : &host;
    if (running == self) return;
    RACES(__tsan_switch_to_fiber(running->watcher, __tsan_switch_to_fiber_no_sync));
    if (!__builtin_setjmp(self->jump)) jump_to(running);
}

const Word* meet(Meeting& meeting, int first, int n, [[maybe_unused]] bool orders_memory) {
    const int side = meeting.round & 1;
    RACES(if (orders_memory) __tsan_release(&meeting.order[side]));
    if (++meeting.arrived == n) {
        meeting.arrived = 0;
        ++meeting.round;
        wake(first, n);
    }
    run_next();
    RACES(if (orders_memory) __tsan_acquire(&meeting.order[side]));
    return meeting.words[side];
}

void live(int thread) {
    if (!__builtin_setjmp(fibers[thread].jump)) jump_to(&host);
    for (;;) {
        RACES(__tsan_acquire(&block_start));
        enter_kernel(kernel_number, kernel_arguments);
        RACES(__tsan_release(&block_end));
        ++n_finished;
        run_next();
    }
}

__attribute__((noinline)) void create(int thread) {
    static char stacks[THREADS][STACK] __attribute__((aligned(64)));
    static ucontext_t context;
    getcontext(&context);
    context.uc_stack = {stacks[thread], 0, STACK};
    makecontext(&context, (void (*)())live, 1, thread);
    if (!__builtin_setjmp(host.jump)) setcontext(&context);
}

}  // namespace

bool meet_block(bool flag) {
    Word& raised = block.words[block.round & 1][0];
    raised = (block.arrived && raised) || flag;
    return *meet(block, 0, THREADS, true);
}

const Word* meet_warp(unsigned mask, Word word, bool orders_memory) {
    Meeting& warp = warps[threadIdx.x / 32];
    partial_mask |= mask != ~0u;
    warp.words[warp.round & 1][threadIdx.x % 32] = word;
    return meet(warp, threadIdx.x / 32 * 32, 32, orders_memory);
}

Word word_of_lane(const Word* words, int lane) { return words[lane]; }

// Runs the blocks from `first_x` on. Returns 0, or 1 if threads wait for others that never come.
extern "C" int launch(int kernel, unsigned first_x, unsigned nx, unsigned ny, Word* arguments) {
    static bool stale = true;
    RACES(host.watcher = __tsan_get_current_fiber());
    for (int thread = 0; stale && thread < THREADS; ++thread) {
        RACES(fibers[thread].watcher = __tsan_create_fiber(0));
        create(thread);
    }
    block = {};
    for (Meeting& warp : warps) warp = {};
    stale = partial_mask = false;
    kernel_number = kernel, kernel_arguments = arguments, gridDim = {nx, ny, 1};
#ifdef __x86_64__
    const unsigned flags = _mm_getcsr();
    _mm_setcsr(flags | 0x8040);  // CuPy compiles with subnormals flushed to zero.
#endif
    std::vector<Word> order(Word(nx - first_x) * ny);
    std::iota(order.begin(), order.end(), Word(first_x) * ny);
    shuffle(order.data(), order.size());
    for (Word number : order) {
        blockIdx = {unsigned(number / ny), unsigned(number % ny), 0};
        // Not memset: the sanitisers would take that for an access by the kernel.
        for (long i = 0; i < (__stop_shared_memory - __start_shared_memory) / 8; ++i)
            ((volatile Word*)__start_shared_memory)[i] = ~0ull;
        n_finished = 0;
        wake(0, THREADS);
        RACES(__tsan_release(&block_start));
        run_next();
        RACES(__tsan_acquire(&block_end));
        if ((stale = n_finished < THREADS || partial_mask)) break;
    }
#ifdef __x86_64__
    _mm_setcsr(flags);
#endif
    return stale;
}

// The sanitisers need a process of their own. It serves launches over its standard streams, and
// gives each array an allocation of exactly its size.
int main() {
    auto next = [] {
        Word word;
        if (std::fread(&word, sizeof word, 1, stdin) != 1) std::exit(0);
        return word;
    };
    for (;;) {
        const Word kernel = next(), first_x = next(), nx = next(), ny = next(), n = next();
        std::vector<Word> arguments(n), sizes(n);
        for (Word i = 0; i < n; ++i) {
            sizes[i] = next();
            arguments[i] = sizes[i] ? Word(std::malloc(sizes[i])) : next();
            if (sizes[i] && std::fread((void*)arguments[i], sizes[i], 1, stdin) != 1) return 1;
        }
        std::putchar(launch(kernel, first_x, nx, ny, arguments.data()));
        for (Word i = 0; i < n; ++i) {
            if (!sizes[i]) continue;
            std::fwrite((void*)arguments[i], sizes[i], 1, stdout);
            std::free((void*)arguments[i]);
        }
        std::fflush(stdout);
    }
}
