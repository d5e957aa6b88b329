//! Makes an outsized allocation a crash. libFuzzer's own limit needs a sanitizer, and so a nightly
//! compiler.

use std::alloc::{GlobalAlloc, Layout, System};

/// The largest thing that a backend reads whole is a run's table.
const MAX_ALLOCATION_BYTES: usize = 64 << 20;

struct Limited;

#[global_allocator]
static ALLOCATOR: Limited = Limited;

fn within_limit(layout: Layout, allocate: impl FnOnce() -> *mut u8) -> *mut u8 {
    match layout.size() <= MAX_ALLOCATION_BYTES {
        true => allocate(),
        false => std::ptr::null_mut(),
    }
}

// SAFETY: each call goes unchanged to the system's allocator, or fails as any allocation may.
unsafe impl GlobalAlloc for Limited {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        within_limit(layout, || unsafe { System.alloc(layout) })
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        within_limit(layout, || unsafe { System.alloc_zeroed(layout) })
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        unsafe { System.dealloc(pointer, layout) }
    }
}
