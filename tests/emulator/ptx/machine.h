// What a translated kernel sees of the emulated GPU: its thread's state, its memory and the scheduler.
// No standard header is included, because every kernel is compiled on its own and they would double that time.
#pragma once

// The types have the names that PTX gives them.
typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned int u32;
typedef unsigned long long u64;
typedef unsigned __int128 u128;
typedef signed char s8;
typedef short s16;
typedef int s32;
typedef long long s64;
typedef __int128 s128;
typedef float f32;
typedef double f64;
typedef bool pred;

#define INLINE static inline __attribute__((always_inline))
#define UNLIKELY(condition) __builtin_expect(condition, 0)

// A device pointer is a host pointer with a tag, its device's number plus one, in the top byte (see api/memory.py).
constexpr int kTagShift = 56;
constexpr u64 kHostBits = (1ull << kTagShift) - 1;
constexpr u32 kWarpSize = 32;
constexpr u32 kSharedBytes = 1 << 18;  // more than any GPU gives a block
constexpr u64 kStackBytes = 1 << 16;   // of a thread, which keeps its local memory there
constexpr u64 kAbsentLane = ~0ull;     // what a warp gets from a lane that has ended or was not asked

enum Access { kRead, kWrite, kAtomic };

// The thread that is running now. The first four fields are PTX's special registers.
struct RunningThread {
  u32 tid[3];
  u32 ctaid[3];
  u32 ntid[3];
  u32 nctaid[3];
  u32 index;  // within its block
  u32 shared_bytes;
  u32 dynamic_shared_bytes;
  bool watch_races;
  u32 rounding_seed;
  u64 device_tag;
  u32* visits;  // how often it has entered each basic block
};

extern "C" {
extern RunningThread running;
extern char shared_memory[kSharedBytes];

// End the launch with an error. `format` has one conversion, for a u64.
[[noreturn]] void fault(const char* format, u64 value);
// Tell the race detector of an access.
void watch(u64 address, Access access, int line);
// Wait for the whole block, and return how many of its threads voted true.
u32 block_barrier(int line, bool vote);
// Wait for the lanes in `mask`, and return the 32 values that they brought.
const u64* warp_exchange(u32 mask, u64 value);
}

// Each of these turns an address in one of PTX's state spaces into a host pointer, or faults.

INLINE char* in_local(u64 address, u64, Access, int) { return (char*)address; }

// One comparison tests the tag and the alignment, so it catches a host pointer and another GPU's too.
INLINE char* in_global(u64 address, u64 size, Access access, int line) {
  if (UNLIKELY((address & (~kHostBits | (size - 1))) != running.device_tag))
    fault("the global address %#llx is misaligned or not on this device", address);
  if (UNLIKELY(running.watch_races)) watch(address, access, line);
  return (char*)(address & kHostBits);
}

// PTX keeps shared addresses in 32 bits, so they are offsets into one buffer.
INLINE char* in_shared(u64 address, u64 size, Access access, int line) {
  const u64 offset = u32(address);
  if (UNLIKELY((offset & (size - 1)) || offset + size > running.shared_bytes))
    fault("the shared address %#llx is misaligned or out of range", offset);
  if (UNLIKELY(running.watch_races)) watch(offset, access, line);
  return shared_memory + offset;
}

INLINE char* in_generic(u64 address, u64 size, Access access, int line) {
  const u64 shared_offset = address - u64(shared_memory);
  if (shared_offset < kSharedBytes) return in_shared(shared_offset, size, access, line);
  const u64 frame = u64(__builtin_frame_address(0));
  const bool is_on_stack = address - frame + kStackBytes < 2 * kStackBytes;
  return is_on_stack ? (char*)address : in_global(address, size, access, line);
}
