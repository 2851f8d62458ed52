//! Keeps glibc's allocator from holding on to what one large query needed. Other allocators do that by themselves.
// Neither call has a safe wrapper.
#![allow(unsafe_code)]

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// An embedded peer leaves the allocator to its host.
static IS_CONFIGURED: AtomicBool = AtomicBool::new(false);

/// Left alone, glibc raises both thresholds to the largest block ever freed, and has eight arenas for each core.
pub(crate) fn configure() {
    IS_CONFIGURED.store(true, Relaxed);
    #[cfg(target_env = "gnu")]
    for (setting, value) in
        [(libc::M_MMAP_THRESHOLD, 4 << 20), (libc::M_TRIM_THRESHOLD, 2 << 20), (libc::M_ARENA_MAX, 2)]
    {
        // SAFETY: it takes no pointer, and is called before any other thread starts.
        unsafe { libc::mallopt(setting, value) };
    }
}

pub(crate) fn release_unused() {
    if IS_CONFIGURED.load(Relaxed) {
        // SAFETY: it takes no pointer, and locks each arena while it works on it.
        #[cfg(target_env = "gnu")]
        unsafe {
            libc::malloc_trim(0);
        }
    }
}
