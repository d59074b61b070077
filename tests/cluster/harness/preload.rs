//! A library to preload into a node, which stands in for its machine.
//!
//! It keeps the folder `SHADOW` in step with the node's syncs. It adds the seconds in the file
//! `CLOCK` to the time of day. And while the file `DISK_FULL` exists, the disk has no room.

#![expect(unsafe_code, reason = "it stands in for functions of the C library")]

mod shadow;

use std::{
    cell::Cell,
    env,
    ffi::{CStr, c_char, c_int, c_void},
    path::Path,
    sync::Mutex,
};

use nix::{errno::Errno, libc};

static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());

thread_local! {
    /// The shadow is not on the node's disk, and so has room when that has none.
    static IS_SHADOWING: Cell<bool> = const { Cell::new(false) };
}

#[unsafe(no_mangle)]
extern "C" fn fsync(descriptor: c_int) -> c_int {
    // SAFETY: the call takes a number, and touches no memory.
    let result = unsafe { libc::syscall(libc::SYS_fsync, descriptor) } as c_int;
    if let (0, Some(shadow)) = (result, env::var_os("SHADOW")) {
        let (_turn, path) = (ONE_AT_A_TIME.lock(), format!("/proc/self/fd/{descriptor}"));
        IS_SHADOWING.set(true);
        let remembered = shadow::remember(Path::new(&shadow), Path::new(&path));
        IS_SHADOWING.set(false);
        return remembered.map_or(-1, |()| 0);
    }
    result
}

#[unsafe(no_mangle)]
extern "C" fn fdatasync(descriptor: c_int) -> c_int {
    fsync(descriptor)
}

/// Reads the file that a variable names. It allocates nothing, since the allocator reads the clock.
fn read_named<'a>(variable: &CStr, buffer: &'a mut [u8]) -> Option<&'a [u8]> {
    // SAFETY: the strings end in a zero, and the buffer is as long as is said.
    let length = unsafe {
        let path = Some(libc::getenv(variable.as_ptr())).filter(|path| !path.is_null())?;
        let file =
            Some(libc::open(path, libc::O_RDONLY | libc::O_CLOEXEC)).filter(|&fd| fd >= 0)?;
        let length = libc::read(file, buffer.as_mut_ptr().cast(), buffer.len());
        libc::close(file);
        length
    };
    buffer.get(..usize::try_from(length).ok()?)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn clock_gettime(clock: libc::clockid_t, time: *mut libc::timespec) -> c_int {
    let error = || str::from_utf8(read_named(c"CLOCK", &mut [0; 24])?).ok()?.parse::<i64>().ok();
    // SAFETY: the caller gives a place for the time.
    unsafe {
        let result = libc::syscall(libc::SYS_clock_gettime, clock, time) as c_int;
        if result == 0 && clock == libc::CLOCK_REALTIME {
            (*time).tv_sec += error().unwrap_or(0);
        }
        result
    }
}

fn is_disk_full() -> bool {
    read_named(c"DISK_FULL", &mut []).is_some()
}

#[unsafe(no_mangle)]
unsafe extern "C" fn statvfs(path: *const c_char, disk: *mut libc::statvfs) -> c_int {
    // SAFETY: the caller gives a path and a place for the answer. On 64 bits the two types are one.
    unsafe {
        let result = libc::statvfs64(path, disk.cast());
        if result == 0 && is_disk_full() {
            (*disk).f_bavail = 0;
        }
        result
    }
}

/// The logs, sled and the files of messages are all written through this, under either name.
#[unsafe(no_mangle)]
unsafe extern "C" fn pwrite(file: c_int, bytes: *const c_void, length: usize, at: i64) -> isize {
    if is_disk_full() && !IS_SHADOWING.get() {
        Errno::ENOSPC.set();
        return -1;
    }
    // SAFETY: the arguments are the caller's own.
    unsafe { libc::syscall(libc::SYS_pwrite64, file, bytes, length, at) as isize }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn pwrite64(file: c_int, bytes: *const c_void, length: usize, at: i64) -> isize {
    // SAFETY: as above.
    unsafe { pwrite(file, bytes, length, at) }
}
