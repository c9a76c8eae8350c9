// The race detector. It keeps the last write and one read of each address, in a hash table that forgets on a
// collision. So it may miss a race, but it invents none.
#pragma once
#include <cstdio>

#include "machine.h"

class RaceDetector {
 public:
  char report[256];  // the first race of this launch, or empty

  void begin_launch() {
    report[0] = 0;
    block_before_launch_ = block_;
  }
  void begin_block() { ++block_; }
  void pass_barrier() { ++phase_; }

  void check(u64 address, Access access, int line) {
    History& history = table_[(address >> 2 ^ address >> 23 ^ address << 19) % kEntries];
    if (history.address != address) history = {address};
    const bool is_shared = address < kSharedBytes;
    const Touch now = {block_, phase_, running.index, line, access};
    const bool both_atomic = access == kAtomic && history.write.access == kAtomic;
    const bool read_is_unordered = is_unordered(history.read, is_shared);

    if (is_unordered(history.write, is_shared) && !both_atomic) describe(now, history.write, is_shared);
    if (access != kRead && read_is_unordered) describe(now, history.read, is_shared);

    // Another thread's read is kept in preference to ours, because a later write of ours would conflict with it.
    if (access != kRead)
      history.write = now;
    else if (!read_is_unordered)
      history.read = now;
  }

 private:
  struct Touch {
    u64 block;
    u64 phase;
    u32 thread;
    int line;
    Access access;
  };
  struct History {
    u64 address;
    Touch write;
    Touch read;
  };
  static constexpr u64 kEntries = 1 << 21;

  // Within a block only a barrier orders two threads. Nothing orders two blocks, but each has its own shared memory.
  bool is_unordered(const Touch& earlier, bool is_shared) const {
    if (earlier.block == block_) return earlier.phase == phase_ && earlier.thread != running.index;
    return !is_shared && earlier.block > block_before_launch_;
  }

  void describe(const Touch& now, const Touch& earlier, bool is_shared) {
    static const char* names[] = {"read", "write", "atomic"};
    if (report[0]) return;
    snprintf(report, sizeof report, "%s %s (PTX line %d, thread %u) against %s (line %d, thread %u of %s block)",
             is_shared ? "shared" : "global", names[now.access], now.line, now.thread, names[earlier.access],
             earlier.line, earlier.thread, earlier.block == block_ ? "the same" : "another");
  }

  // These count through the whole process, so that old entries need no clearing. A phase lies between two barriers.
  u64 block_;
  u64 phase_;
  u64 block_before_launch_;
  History table_[kEntries];
};
