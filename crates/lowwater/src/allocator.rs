//! Small blocks come from mimalloc, and large ones from the system.
//!
//! A request makes dozens of small blocks, which mimalloc serves several times faster. But it keeps
//! large freed blocks for longer than the memory budget allows.

#![expect(unsafe_code, reason = "an allocator is unsafe by nature")]

use std::alloc::{GlobalAlloc, Layout, System};

use mimalloc::MiMalloc;

const SMALL_BYTES: usize = 4096;

struct BySize;

#[global_allocator]
static ALLOCATOR: BySize = BySize;

// SAFETY: a block is freed or resized with the size that it has, and so by the allocator that made
// it. Every other duty is the caller's, and is passed on unchanged.
#[expect(unsafe_op_in_unsafe_fn, reason = "one argument covers every call")]
unsafe impl GlobalAlloc for BySize {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if layout.size() <= SMALL_BYTES { MiMalloc.alloc(layout) } else { System.alloc(layout) }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        if layout.size() <= SMALL_BYTES {
            MiMalloc.alloc_zeroed(layout)
        } else {
            System.alloc_zeroed(layout)
        }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        if layout.size() <= SMALL_BYTES {
            MiMalloc.dealloc(block, layout)
        } else {
            System.dealloc(block, layout)
        }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        match (layout.size() <= SMALL_BYTES, size <= SMALL_BYTES) {
            (true, true) => MiMalloc.realloc(block, layout, size),
            (false, false) => System.realloc(block, layout, size),
            _ => {
                let moved = self.alloc(Layout::from_size_align_unchecked(size, layout.align()));
                if !moved.is_null() {
                    moved.copy_from_nonoverlapping(block, layout.size().min(size));
                    self.dealloc(block, layout);
                }
                moved
            }
        }
    }
}

/// Makes glibc keep little of the memory that is freed, and yet enough for a steady load.
///
/// Left alone, it raises both thresholds as large blocks go by, and does so in each of many arenas.
#[cfg(all(target_os = "linux", target_env = "gnu"))]
pub fn bound_slack(slack_bytes: usize) {
    let arenas = std::thread::available_parallelism().map_or(1, usize::from);
    let kept_bytes = slack_bytes / arenas;
    for (parameter, value) in [
        (libc::M_ARENA_MAX, arenas),
        (libc::M_TRIM_THRESHOLD, kept_bytes),
        (libc::M_MMAP_THRESHOLD, (kept_bytes / 4).clamp(256 << 10, 2 << 20)),
    ] {
        // SAFETY: the call takes no pointers, and no other thread has been started yet.
        unsafe { libc::mallopt(parameter, value.try_into().unwrap_or(libc::c_int::MAX)) };
    }
}

#[cfg(not(all(target_os = "linux", target_env = "gnu")))]
pub fn bound_slack(_slack_bytes: usize) {}
