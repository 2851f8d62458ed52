//! The system calls that the standard library lacks.

#![allow(unsafe_code)]

use std::ffi::c_int;
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::Arc;
use std::time::Duration;

fn checked(result: c_int) -> io::Result<c_int> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) }
}

/// Moves this thread into a new network namespace.
pub(super) fn unshare_network() -> io::Result<()> {
    // SAFETY: it takes no pointer, and this flag leaves memory and descriptors shared.
    checked(unsafe { libc::unshare(libc::CLONE_NEWNET) }).map(drop)
}

/// Moves this thread into the network namespace.
pub(super) fn enter(namespace: &File) -> io::Result<()> {
    // SAFETY: it takes no pointer.
    checked(unsafe { libc::setns(namespace.as_raw_fd(), libc::CLONE_NEWNET) }).map(drop)
}

pub(super) fn enter_before_exec(command: &mut Command, namespace: Arc<File>) {
    // SAFETY: between fork and exec this makes one system call, and neither locks nor allocates.
    unsafe { command.pre_exec(move || enter(&namespace)) };
}

/// A new interface in this thread's namespace. Each read or write of the file is one IP packet, and never blocks.
pub(super) fn open_tun(name: &str) -> io::Result<File> {
    let tun = File::options().read(true).write(true).custom_flags(libc::O_NONBLOCK).open("/dev/net/tun")?;
    // SAFETY: all zeros are a valid request.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    let room = request.ifr_name.iter_mut().take(libc::IFNAMSIZ - 1);
    room.zip(name.bytes()).for_each(|(slot, byte)| *slot = byte as libc::c_char);
    request.ifr_ifru.ifru_flags = (libc::IFF_TUN | libc::IFF_NO_PI) as libc::c_short;
    // SAFETY: the request has the type that TUNSETIFF takes, and outlives the call.
    checked(unsafe { libc::ioctl(tun.as_raw_fd(), libc::TUNSETIFF, &raw mut request) })?;
    Ok(tun)
}

/// The places of the files that have something to read, after waiting at most `timeout` for one.
pub(super) fn await_readable(files: &[File], timeout: Duration) -> Vec<usize> {
    let watch = |file: &File| libc::pollfd { fd: file.as_raw_fd(), events: libc::POLLIN, revents: 0 };
    let mut watched: Vec<libc::pollfd> = files.iter().map(watch).collect();
    let timeout = libc::timespec { tv_sec: timeout.as_secs() as _, tv_nsec: timeout.subsec_nanos() as _ };
    // SAFETY: the list has the length given, and it and the timeout outlive the call. A failure marks no file.
    unsafe { libc::ppoll(watched.as_mut_ptr(), watched.len() as _, &raw const timeout, std::ptr::null()) };
    (0..watched.len()).filter(|at| watched[*at].revents & libc::POLLIN != 0).collect()
}

/// What `conntrack --flush` does, in this thread's namespace.
pub(super) fn flush_conntrack() -> io::Result<()> {
    const DELETE: u16 = (libc::NFNL_SUBSYS_CTNETLINK as u16) << 8 | 2;
    const HEADER_BYTES: usize = size_of::<libc::nlmsghdr>();
    let kind = libc::SOCK_RAW | libc::SOCK_CLOEXEC;
    // SAFETY: the call takes no pointer, and nothing else owns the descriptor that it returns.
    let mut socket =
        unsafe { File::from_raw_fd(checked(libc::socket(libc::AF_NETLINK, kind, libc::NETLINK_NETFILTER))?) };
    // A header, and a body of zeros that names no entry, and so means all.
    let mut request = [0; HEADER_BYTES + 4];
    request[..4].copy_from_slice(&(HEADER_BYTES as u32 + 4).to_ne_bytes());
    request[4..6].copy_from_slice(&DELETE.to_ne_bytes());
    request[6..8].copy_from_slice(&((libc::NLM_F_REQUEST | libc::NLM_F_ACK) as u16).to_ne_bytes());
    socket.write_all(&request)?;
    let mut reply = [0; HEADER_BYTES + 4];
    socket.read_exact(&mut reply)?;
    let [.., a, b, c, d] = reply;
    match i32::from_ne_bytes([a, b, c, d]) {
        0 => Ok(()),
        negated => Err(io::Error::from_raw_os_error(-negated)),
    }
}
