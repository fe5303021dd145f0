//! A packet socket on one of the router's devices.
//!
//! Frames are read from a ring that the kernel shares with us. That takes no system call, and its size is
//! not bound by `net.core.rmem_max`, which an ordinary user cannot raise.

use std::io;
use std::num::NonZeroUsize;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::ptr::NonNull;
use std::sync::atomic::{AtomicU32, Ordering};

use nix::libc::{self, c_int};
use nix::sys::mman::{MapFlags, ProtFlags, mmap, munmap};
use rtpbed_common::Timestamp;
use socket2::{Domain, Socket, Type};

/// Each frame comes and goes behind a virtio header. It tells of a checksum that the sending stack left
/// to the device, so the frame is accepted at the far end without our working that out.
pub(super) const VIRTIO_HEADER: usize = 10;
const SLOT: usize = 2_048;
const SLOTS: usize = 4_096;
const BLOCK: usize = 1 << 16;
const RING: NonZeroUsize = NonZeroUsize::new(SLOT * SLOTS).unwrap();

#[derive(Debug)]
pub(super) struct Port {
    socket: Socket,
    ring: NonNull<libc::c_void>,
    next: usize,
    drops: u64,
}

// SAFETY: the ring belongs to this value alone, and is tied to no thread.
#[allow(unsafe_code)]
unsafe impl Send for Port {}

/// A frame in the ring.
pub(super) struct Received<'a> {
    /// When it reached the device, by the wall clock.
    pub(super) wall_time: Timestamp,
    /// The virtio header and the frame; `None` if it was too large for a slot.
    pub(super) bytes: Option<&'a [u8]>,
}

#[allow(unsafe_code)]
impl Port {
    /// Opens `device` in the calling process's network namespace.
    pub(super) fn open(device: &str) -> io::Result<Self> {
        let socket = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None)?;
        let layout = libc::tpacket_req {
            tp_block_size: BLOCK as u32,
            tp_block_nr: (RING.get() / BLOCK) as u32,
            tp_frame_size: SLOT as u32,
            tp_frame_nr: SLOTS as u32,
        };
        let version = libc::tpacket_versions::TPACKET_V2 as c_int;
        set_option(&socket, libc::PACKET_VERSION, &version)?;
        set_option(&socket, libc::PACKET_VNET_HDR, &1)?;
        set_option(&socket, libc::PACKET_RX_RING, &layout)?;
        let address = libc::sockaddr_ll {
            sll_family: libc::AF_PACKET as u16,
            sll_protocol: (libc::ETH_P_ALL as u16).to_be(),
            sll_ifindex: nix::net::if_::if_nametoindex(device)? as c_int,
            sll_hatype: 0,
            sll_pkttype: 0,
            sll_halen: 0,
            sll_addr: [0; 8],
        };
        let (pointer, length) = ((&raw const address).cast(), size_of_val(&address) as u32);
        // SAFETY: the kernel reads `length` bytes, which is the size of `address`.
        nix::Error::result(unsafe { libc::bind(socket.as_raw_fd(), pointer, length) })?;
        let access = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
        // SAFETY: a new mapping, at an address of the kernel's choice, overlaps nothing.
        let ring = unsafe { mmap(None, RING, access, MapFlags::MAP_SHARED, &socket, 0)? };
        Ok(Self {
            socket,
            ring,
            next: 0,
            drops: 0,
        })
    }

    fn slot(&self) -> *mut u8 {
        let ring = self.ring.as_ptr().cast::<u8>();
        ring.wrapping_add(self.next * SLOT)
    }

    /// The word by which the kernel and we hand the next slot to each other.
    fn owner(&self) -> &AtomicU32 {
        // SAFETY: each slot lies in the mapping and starts with this aligned word.
        unsafe { AtomicU32::from_ptr(self.slot().cast()) }
    }

    /// The oldest frame. It stays the oldest until [`Port::release`].
    pub(super) fn peek(&self) -> Option<Received<'_>> {
        if self.owner().load(Ordering::Acquire) & libc::TP_STATUS_USER == 0 {
            return None;
        }
        // SAFETY: the slot is ours, so the kernel leaves it alone until `release`, which needs `&mut self`.
        let (header, slot) = unsafe {
            let header = self.slot().cast::<libc::tpacket2_hdr>().read();
            (header, std::slice::from_raw_parts(self.slot(), SLOT))
        };
        let start = usize::from(header.tp_mac);
        let bytes = slot.get(start.saturating_sub(VIRTIO_HEADER)..start + header.tp_len as usize);
        let nanos = i64::from(header.tp_sec) * 1_000_000_000 + i64::from(header.tp_nsec);
        Some(Received {
            wall_time: Timestamp::from_nanos(nanos),
            bytes: bytes.filter(|_| header.tp_snaplen == header.tp_len),
        })
    }

    /// Gives the slot of the frame that [`Port::peek`] found back to the kernel.
    pub(super) fn release(&mut self) {
        self.owner()
            .store(libc::TP_STATUS_KERNEL, Ordering::Release);
        self.next = (self.next + 1) % SLOTS;
    }

    /// Sends a frame, behind its virtio header.
    pub(super) fn send(&self, bytes: &[u8]) -> io::Result<()> {
        self.socket.send(bytes).map(drop)
    }

    /// How many frames have found the ring full.
    pub(super) fn drops(&mut self) -> io::Result<u64> {
        let mut counts = libc::tpacket_stats {
            tp_packets: 0,
            tp_drops: 0,
        };
        let (fd, mut length) = (self.socket.as_raw_fd(), size_of_val(&counts) as u32);
        let (name, buffer) = (libc::PACKET_STATISTICS, (&raw mut counts).cast());
        // SAFETY: the kernel writes at most `length` bytes, which is the size of `counts`.
        let result = unsafe { libc::getsockopt(fd, libc::SOL_PACKET, name, buffer, &mut length) };
        nix::Error::result(result)?;
        // Reading resets the kernel's counts.
        self.drops += u64::from(counts.tp_drops);
        Ok(self.drops)
    }
}

#[allow(unsafe_code)]
fn set_option<T>(socket: &Socket, name: c_int, value: &T) -> io::Result<()> {
    let (pointer, length) = (std::ptr::from_ref(value).cast(), size_of::<T>() as u32);
    // SAFETY: the kernel reads `length` bytes, which is the size of `value`.
    let result =
        unsafe { libc::setsockopt(socket.as_raw_fd(), libc::SOL_PACKET, name, pointer, length) };
    Ok(nix::Error::result(result).map(drop)?)
}

impl AsFd for Port {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl Drop for Port {
    #[allow(unsafe_code)]
    fn drop(&mut self) {
        // SAFETY: this is the whole mapping, and nothing borrows it any more.
        let _ = unsafe { munmap(self.ring, RING.get()) };
    }
}
