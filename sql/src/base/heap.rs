//! Bounds SQLite's memory for the whole process, and tells which statement has used it.
//!
//! SQLite's own limit fails whichever allocation comes next. A statement runs on one thread, so here each thread
//! counts what it has taken.
#![allow(unsafe_code)]

use std::cell::Cell;
use std::ffi::{c_int, c_void};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use rusqlite::ffi::{self, sqlite3_mem_methods};

use super::limits::{MIB, SQLITE_HEAP_BYTES};

const LIMIT: i64 = SQLITE_HEAP_BYTES as i64;
/// Small statements may go past the limit by this together, so that they do not fail beside a large one. So may the one
/// that has most of the memory, so that it fails only by its own need.
const OVERDRAFT: i64 = LIMIT / 4;
const SMALL: i64 = 32 * MIB as i64;

static TOTAL: AtomicI64 = AtomicI64::new(0);
static SYSTEM: OnceLock<Allocator> = OnceLock::new();

thread_local! {
    static TAKEN: Cell<i64> = const { Cell::new(0) };
    static WAS_CROWDED_OUT: Cell<bool> = const { Cell::new(false) };
}

struct Allocator {
    allocate: unsafe extern "C" fn(c_int) -> *mut c_void,
    resize: unsafe extern "C" fn(*mut c_void, c_int) -> *mut c_void,
    free: unsafe extern "C" fn(*mut c_void),
    size: unsafe extern "C" fn(*mut c_void) -> c_int,
}

/// If the process has used SQLite already, it gets SQLite's own limit instead.
pub(crate) fn limit() {
    // SAFETY: zeros are null pointers, SQLite copies the methods, and it refuses once it is in use.
    unsafe {
        let mut methods: sqlite3_mem_methods = std::mem::zeroed();
        if ffi::sqlite3_config(ffi::SQLITE_CONFIG_GETMALLOC, &raw mut methods) == ffi::SQLITE_OK
            && let (Some(allocate), Some(resize), Some(free), Some(size)) =
                (methods.xMalloc, methods.xRealloc, methods.xFree, methods.xSize)
            && SYSTEM.set(Allocator { allocate, resize, free, size }).is_ok()
        {
            methods.xMalloc = Some(counted_allocate);
            methods.xRealloc = Some(counted_resize);
            methods.xFree = Some(counted_free);
            ffi::sqlite3_config(ffi::SQLITE_CONFIG_MALLOC, &raw const methods);
            ffi::sqlite3_config(ffi::SQLITE_CONFIG_MEMSTATUS, 0 as c_int);
        } else if SYSTEM.get().is_none() {
            ffi::sqlite3_hard_heap_limit64(LIMIT);
        }
    }
}

/// What this thread takes from now on is another statement's.
pub(crate) fn begin_statement() {
    TAKEN.set(0);
}

/// Whether this thread was last refused memory because other statements had it.
pub(crate) fn was_crowded_out() -> bool {
    WAS_CROWDED_OUT.get()
}

fn has_room(bytes: i64) -> bool {
    let (own, total) = (TAKEN.get() + bytes, TOTAL.load(Relaxed) + bytes);
    let overdraft = if own <= SMALL || own >= LIMIT - OVERDRAFT { OVERDRAFT } else { 0 };
    let fits = bytes <= 0 || (own <= LIMIT && total <= LIMIT + overdraft);
    if !fits {
        WAS_CROWDED_OUT.set(own <= LIMIT);
    }
    fits
}

fn count(bytes: i64) {
    TAKEN.set(TAKEN.get() + bytes);
    TOTAL.fetch_add(bytes, Relaxed);
}

unsafe extern "C" fn counted_allocate(bytes: c_int) -> *mut c_void {
    let Some(system) = SYSTEM.get().filter(|_| has_room(bytes.into())) else { return std::ptr::null_mut() };
    // SAFETY: a size is asked only of a block that the same allocator has given.
    unsafe {
        let block = (system.allocate)(bytes);
        count(if block.is_null() { 0 } else { (system.size)(block).into() });
        block
    }
}

unsafe extern "C" fn counted_resize(block: *mut c_void, bytes: c_int) -> *mut c_void {
    let Some(system) = SYSTEM.get() else { return std::ptr::null_mut() };
    // SAFETY: SQLite passes a block of this allocator's, never null.
    unsafe {
        let before = i64::from((system.size)(block));
        let fits = has_room(i64::from(bytes) - before);
        let block = if fits { (system.resize)(block, bytes) } else { std::ptr::null_mut() };
        count(if block.is_null() { 0 } else { i64::from((system.size)(block)) - before });
        block
    }
}

unsafe extern "C" fn counted_free(block: *mut c_void) {
    let Some(system) = SYSTEM.get() else { return };
    // SAFETY: as for resizing.
    unsafe {
        count(-i64::from((system.size)(block)));
        (system.free)(block);
    }
}
