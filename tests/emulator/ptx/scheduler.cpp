// Runs the grid of one launch. Blocks run one after another. The threads of a block are a plain loop, unless the kernel
// has a barrier or a warp operation. Each is then a coroutine, which runs until it waits or ends.
#include <algorithm>
#include <csetjmp>
#include <cstdio>
#include <cstring>
#include <vector>

#include "machine.h"
#include "races.h"

// `_Launch` in kernel.py has the same fields.
struct Launch {
  void (*entry)(char** arguments);
  char** arguments;
  u32 grid[3];
  u32 block[3];
  u32 static_shared_bytes;
  u32 dynamic_shared_bytes;
  u32 device;
  u32 basic_blocks;
  bool has_waits;
  bool backward;
  bool watch_races;
  u32 rounding_seed;
  // For each basic block. These are null unless instructions are counted.
  const double* costs;
  u64* visits_by_threads;
  u64* visits_by_warps;
  // Results.
  double heaviest_block;
  char fault[256];
  char race[256];
};

extern "C" {
RunningThread running;
alignas(1024) char shared_memory[kSharedBytes];
// Save this stack in `from`, and go on with `to`. swapcontext would make a system call each time.
void switch_stacks(void** from, void* to);
}

// The six registers are those that the System V ABI has a function preserve.
asm(R"(
  .text
  .globl switch_stacks
switch_stacks:
  push %rbp; push %rbx; push %r12; push %r13; push %r14; push %r15
  mov %rsp, (%rdi)
  mov %rsi, %rsp
  pop %r15; pop %r14; pop %r13; pop %r12; pop %rbx; pop %rbp
  ret
)");

namespace {

constexpr u32 kMostThreads = 1024;
constexpr int kSavedRegisters = 6;

enum State { kReady, kAtBarrier, kAtWarpOperation, kEnded };

struct Coroutine {
  void* stack_pointer;
  State state;
  int barrier_line;
  u32 mask;
  u64 brought;
  u64 received[kWarpSize];
};

Launch* launch;
u32 thread_count;
std::vector<u32> visits;  // [thread][basic block]
Coroutine coroutines[kMostThreads];
alignas(64) char stacks[kMostThreads][kStackBytes];
void* scheduler_stack_pointer;
jmp_buf on_fault;
u32 votes_so_far;
u32 votes_at_last_barrier;
RaceDetector races;

// The step'th of `count` things, in the order that this launch asks for.
u64 in_order(u64 step, u64 count) { return launch->backward ? count - 1 - step : step; }

void split_index(u64 index, const u32* sizes, u32* xyz) {
  xyz[0] = index % sizes[0];
  xyz[1] = index / sizes[0] % sizes[1];
  xyz[2] = index / sizes[0] / sizes[1];
}

void become_thread(u32 index) {
  running.index = index;
  if (running.ntid[0] == thread_count)
    running.tid[0] = index;  // the usual case, which is worth sparing the divisions
  else
    split_index(index, running.ntid, running.tid);
  running.visits = visits.data() + (launch->costs ? index * launch->basic_blocks : 0);
}

void yield_as(State state) {
  Coroutine& coroutine = coroutines[running.index];
  coroutine.state = state;
  switch_stacks(&coroutine.stack_pointer, scheduler_stack_pointer);
}

void coroutine_body() {
  launch->entry(launch->arguments);
  yield_as(kEnded);
}

// Lay out a stack so that switch_stacks "returns" into coroutine_body, aligned as after a call.
void prepare_coroutine(u32 index) {
  const u64 stagger = index % 64 * 64;  // or else the tops of all stacks would share one set of the cache
  void** top = (void**)(stacks[index] + kStackBytes - stagger);
  top[-2] = (void*)coroutine_body;
  coroutines[index].stack_pointer = top - 2 - kSavedRegisters;
  coroutines[index].state = kReady;
}

// Let the warp operation of this thread go on, if every living lane of its mask has come to it.
bool release_warp_operation(u32 index) {
  const u32 first = index / kWarpSize * kWarpSize;
  const u32 lanes = std::min(kWarpSize, thread_count - first);
  const u32 mask = coroutines[index].mask;
  Coroutine* warp = coroutines + first;
  u64 values[kWarpSize];
  std::fill_n(values, kWarpSize, kAbsentLane);
  u32 present = 0;
  for (u32 lane = 0; lane < lanes; ++lane) {
    if (!(mask >> lane & 1) || warp[lane].state == kEnded) continue;
    if (warp[lane].state != kAtWarpOperation || warp[lane].mask != mask) return false;
    present |= 1u << lane;
    values[lane] = warp[lane].brought;
  }
  for (u32 lane = 0; lane < lanes; ++lane) {
    if (!(present >> lane & 1)) continue;
    memcpy(warp[lane].received, values, sizeof values);
    warp[lane].state = kReady;
  }
  return present != 0;
}

bool release_warp_operations() {
  bool any = false;
  for (u32 index = 0; index < thread_count; ++index)
    if (coroutines[index].state == kAtWarpOperation) any |= release_warp_operation(index);
  return any;
}

// Called when nothing else can run. Returns false if all the threads have ended.
bool release_barrier() {
  u32 waiting = 0;
  int line = 0;
  for (u32 index = 0; index < thread_count; ++index) {
    Coroutine& coroutine = coroutines[index];
    if (coroutine.state == kAtWarpOperation) fault("thread %llu waits for a lane that never comes", index);
    if (coroutine.state != kAtBarrier) continue;
    if (waiting && coroutine.barrier_line != line) fault("threads wait at two barriers, one on PTX line %llu", line);
    line = coroutine.barrier_line;
    coroutine.state = kReady;
    ++waiting;
  }
  // Hardware since Volta lets this pass, and CUB relies on that. So it is reported, and is not a fault.
  if (waiting && waiting < thread_count && !races.report[0])
    snprintf(races.report, sizeof races.report, "some threads ended before the barrier on PTX line %d", line);
  races.pass_barrier();
  votes_at_last_barrier = votes_so_far;
  votes_so_far = 0;
  return waiting > 0;
}

void run_threads_as_coroutines() {
  for (u32 index = 0; index < thread_count; ++index) prepare_coroutine(index);
  do {
    for (u32 step = 0; step < thread_count; ++step) {
      const u32 index = in_order(step, thread_count);
      if (coroutines[index].state != kReady) continue;
      become_thread(index);
      switch_stacks(&scheduler_stack_pointer, coroutines[index].stack_pointer);
    }
  } while (release_warp_operations() || release_barrier());
}

void run_threads_in_turn() {
  for (u32 step = 0; step < thread_count; ++step) {
    become_thread(in_order(step, thread_count));
    launch->entry(launch->arguments);
  }
}

// A warp is taken to enter a basic block as often as its busiest lane does. The true number may be larger.
void count_visits_of_block() {
  double cost = 0;
  for (u32 first = 0; first < thread_count; first += kWarpSize) {
    for (u32 basic_block = 0; basic_block < launch->basic_blocks; ++basic_block) {
      u32 most = 0;
      for (u32 index = first; index < std::min(thread_count, first + kWarpSize); ++index) {
        const u32 count = visits[index * launch->basic_blocks + basic_block];
        launch->visits_by_threads[basic_block] += count;
        most = std::max(most, count);
      }
      launch->visits_by_warps[basic_block] += most;
      cost += most * launch->costs[basic_block];
    }
  }
  launch->heaviest_block = std::max(launch->heaviest_block, cost);
  std::fill(visits.begin(), visits.end(), 0);
}

void run_block(u64 index) {
  split_index(index, running.nctaid, running.ctaid);
  races.begin_block();
  memset(shared_memory, 0xff, running.shared_bytes);  // NaN or -1, to show a read of what was never written
  if (launch->has_waits)
    run_threads_as_coroutines();
  else
    run_threads_in_turn();
  if (launch->costs) count_visits_of_block();
}

}  // namespace

extern "C" {

void fault(const char* format, u64 value) {
  char cause[160];
  snprintf(cause, sizeof cause, format, value);
  snprintf(launch->fault, sizeof launch->fault, "%s (block %u, thread %u)", cause, running.ctaid[0], running.index);
  longjmp(on_fault, 1);
}

void watch(u64 address, Access access, int line) { races.check(address, access, line); }

u32 block_barrier(int line, bool vote) {
  coroutines[running.index].barrier_line = line;
  votes_so_far += vote;
  yield_as(kAtBarrier);
  return votes_at_last_barrier;
}

const u64* warp_exchange(u32 mask, u64 value) {
  Coroutine& coroutine = coroutines[running.index];
  coroutine.mask = mask;
  coroutine.brought = value;
  yield_as(kAtWarpOperation);
  return coroutine.received;
}

void run_grid(Launch* requested) {
  launch = requested;
  thread_count = launch->block[0] * launch->block[1] * launch->block[2];
  visits.assign(u64(launch->costs ? thread_count : 1) * launch->basic_blocks, 0);
  votes_so_far = 0;
  races.begin_launch();

  running = {};
  std::copy_n(launch->grid, 3, running.nctaid);
  std::copy_n(launch->block, 3, running.ntid);
  running.shared_bytes = launch->static_shared_bytes + launch->dynamic_shared_bytes;
  running.dynamic_shared_bytes = launch->dynamic_shared_bytes;
  running.watch_races = launch->watch_races;
  running.rounding_seed = launch->rounding_seed;
  running.device_tag = u64(launch->device + 1) << kTagShift;

  if (setjmp(on_fault)) return;
  const u64 blocks = u64(launch->grid[0]) * launch->grid[1] * launch->grid[2];
  for (u64 step = 0; step < blocks; ++step) run_block(in_order(step, blocks));
  memcpy(launch->race, races.report, sizeof launch->race);
}
}
