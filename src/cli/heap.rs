//! Settings for the C library's allocator.

/// Buffers of a few MiB come and go with every request. By default each would be mapped and
/// faulted in anew, and each of the many threads would keep a heap of its own at its peak size.
#[cfg(target_env = "gnu")]
pub fn tune() {
    for (setting, value) in [
        (libc::M_ARENA_MAX, 4),
        (libc::M_MMAP_THRESHOLD, 16 << 20),
        (libc::M_TRIM_THRESHOLD, 64 << 20),
    ] {
        // SAFETY: the call takes no pointer, and no other thread has started yet.
        unsafe { libc::mallopt(setting, value) };
    }
}

#[cfg(not(target_env = "gnu"))]
pub fn tune() {}
