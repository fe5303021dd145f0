//! The kernel's own account of a TCP connection.

use std::io;
use std::mem::MaybeUninit;
use std::os::fd::AsRawFd;
use std::time::Duration;

use nix::libc;
use rtpbed_common::DataSize;

use rtpbed_common::transfer::Counts;

pub(super) fn counts(socket: &impl AsRawFd) -> io::Result<Counts> {
    let info = tcp_info(socket)?;
    let window = DataSize::from_bytes(u64::from(info.tcpi_snd_cwnd) * u64::from(info.tcpi_snd_mss));
    Ok(Counts {
        sent: DataSize::from_bytes(info.tcpi_bytes_sent),
        packets: info.tcpi_data_segs_out.into(),
        retransmitted: info.tcpi_total_retrans.into(),
        path: (info.tcpi_rtt > 0).then_some((Duration::from_micros(info.tcpi_rtt.into()), window)),
    })
}

#[allow(unsafe_code)]
fn tcp_info(socket: &impl AsRawFd) -> io::Result<libc::tcp_info> {
    let mut info = MaybeUninit::<libc::tcp_info>::zeroed();
    let mut length = size_of::<libc::tcp_info>() as libc::socklen_t;
    // SAFETY: the kernel writes at most `length` bytes. The struct is all integers, so the zeros that an
    // older kernel leaves at its end are valid too.
    unsafe {
        let buffer = info.as_mut_ptr().cast();
        nix::Error::result(libc::getsockopt(
            socket.as_raw_fd(),
            libc::IPPROTO_TCP,
            libc::TCP_INFO,
            buffer,
            &mut length,
        ))?;
        Ok(info.assume_init())
    }
}
