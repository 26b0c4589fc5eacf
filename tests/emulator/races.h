// Finds races on shared memory, whether or not they change a result: two threads touch one word, one of them writes,
// and no barrier that holds both lies between. Shuffles and votes do not order memory.
#define UNWATCHED __attribute__((no_sanitize("thread")))

namespace emulator {

struct Access {
    unsigned block_time, warp_time;  // barriers passed; a block_time of 0 is no access
    int thread;                      // -1 for several of one warp
};

struct Word {
    Access written, read[MOST_THREADS / 32];
};

static Word words[48 * 1024];
static Access clocks[MOST_THREADS];
static unsigned latest;

UNWATCHED static void note_block() {
    ++latest;
    for (Access& clock : clocks) clock.block_time = latest, clock.warp_time = 0;
}

UNWATCHED static void note_barrier(bool whole_block) {
    Access& clock = clocks[threadIdx.x];
    ++clock.warp_time;
    if (whole_block && ++clock.block_time > latest) latest = clock.block_time;
}

UNWATCHED static void note(const char* at, size_t size, bool writes) {
    if (at < __start_emulated_shared || at >= __stop_emulated_shared) return;
    const int thread = threadIdx.x, warp = thread / 32;
    const Access now = {clocks[thread].block_time, clocks[thread].warp_time, thread};
    for (size_t index = (at - __start_emulated_shared) / 4; size; ++index, size -= size < 4 ? size : 4) {
        Word& word = words[index];
        for (int other = -1; other < (writes ? MOST_THREADS / 32 : 0); ++other) {
            const Access& earlier = other < 0 ? word.written : word.read[other];
            const bool same_warp = (other < 0 ? earlier.thread / 32 : other) == warp;
            if (earlier.block_time != now.block_time || earlier.thread == thread) continue;
            if (!same_warp || earlier.warp_time == now.warp_time) {
                snprintf(failure, sizeof failure, "a race on shared memory: a barrier is missing after line %d", fibers[thread].line);
            }
        }
        Access& own = writes ? word.written : word.read[warp];
        const bool joins = !writes && own.block_time == now.block_time && own.warp_time == now.warp_time && own.thread != thread;
        own = now;
        if (joins) own.thread = -1;
    }
}

}  // namespace emulator

#define LISTEN(name, size, writes) extern "C" UNWATCHED void __tsan_##name(const char* at) { emulator::note(at, size, writes); }
#define LISTEN_TO(size) LISTEN(read##size, size, false) LISTEN(write##size, size, true)
LISTEN_TO(1) LISTEN_TO(2) LISTEN_TO(4) LISTEN_TO(8) LISTEN_TO(16)
extern "C" UNWATCHED void __tsan_read_range(const char* at, size_t size) { emulator::note(at, size, false); }
extern "C" UNWATCHED void __tsan_write_range(const char* at, size_t size) { emulator::note(at, size, true); }
extern "C" UNWATCHED void __tsan_init() {}
