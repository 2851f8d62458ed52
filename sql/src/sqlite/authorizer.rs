//! SQLite's authorizer, for files that may have names in any encoding. rusqlite's panics on one that is not UTF-8.
#![allow(unsafe_code)]

use std::borrow::Cow;
use std::ffi::{CStr, c_char, c_int, c_void};

use rusqlite::{Connection, ffi};

use crate::base::Error;

/// What a statement wants to do. A byte that is not UTF-8 reads as U+FFFD, and an absent name as empty.
pub(crate) struct Action<'a> {
    /// One of SQLite's action codes, such as [`ffi::SQLITE_READ`], which says what the arguments are.
    pub(crate) code: c_int,
    pub(crate) arguments: [Cow<'a, str>; 2],
    pub(crate) database: Cow<'a, str>,
    /// The innermost trigger, view or common table that it stands in.
    pub(crate) accessor: Cow<'a, str>,
}

/// Replaces the connection's authorizer.
pub(crate) fn authorize<F: Fn(&Action<'_>) -> bool + Send + 'static>(
    connection: &mut Connection,
    allows: F,
) -> Result<(), Error> {
    unsafe extern "C" fn call<F: Fn(&Action<'_>) -> bool>(
        allows: *mut c_void,
        code: c_int,
        first: *const c_char,
        second: *const c_char,
        database: *const c_char,
        accessor: *const c_char,
    ) -> c_int {
        // SAFETY: SQLite passes null, or a C string that lives until this returns.
        let text = |name: *const c_char| if name.is_null() { c"" } else { unsafe { CStr::from_ptr(name) } };
        let [first, second, database, accessor] =
            [first, second, database, accessor].map(|name| text(name).to_string_lossy());
        let action = Action { code, arguments: [first, second], database, accessor };
        // SAFETY: the pointer is the one that was registered together with this function.
        if unsafe { &*allows.cast::<F>() }(&action) { ffi::SQLITE_OK } else { ffi::SQLITE_DENY }
    }
    // SAFETY: the connection owns the closure, and drops it only on closing or when this replaces it. No statement
    // is prepared between the two calls.
    unsafe {
        let allows = connection.set_clientdata(c"trawl_authorizer", Some(allows))?;
        ffi::sqlite3_set_authorizer(connection.handle(), Some(call::<F>), allows.cast());
    }
    Ok(())
}
