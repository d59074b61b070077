//! A library to preload into a node, which keeps the folder `SHADOW` in step with its syncs.

#![expect(unsafe_code, reason = "it stands in for functions of the C library")]

mod shadow;

use std::{env, ffi::c_int, path::Path, sync::Mutex};

use nix::libc;

static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());

#[unsafe(no_mangle)]
extern "C" fn fsync(descriptor: c_int) -> c_int {
    // SAFETY: the call takes a number, and touches no memory.
    let result = unsafe { libc::syscall(libc::SYS_fsync, descriptor) } as c_int;
    if let (0, Some(shadow)) = (result, env::var_os("SHADOW")) {
        let (_turn, path) = (ONE_AT_A_TIME.lock(), format!("/proc/self/fd/{descriptor}"));
        return shadow::remember(Path::new(&shadow), Path::new(&path)).map_or(-1, |()| 0);
    }
    result
}

#[unsafe(no_mangle)]
extern "C" fn fdatasync(descriptor: c_int) -> c_int {
    fsync(descriptor)
}
