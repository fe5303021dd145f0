//! Network namespaces that only file descriptors keep alive, so that they end with this process
//! however it ends.
//!
//! A process with threads cannot enter a user namespace. Whatever must happen inside is therefore done by
//! a short-lived child that shares this process's memory and descriptors.

use std::fs::{self, File};
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;
use std::sync::{Arc, Mutex, PoisonError};

use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, setns, unshare};
use nix::sys::signal::{SigSet, SigmaskHow, Signal};
use nix::sys::wait::{WaitPidFlag, waitpid};
use nix::unistd::{getegid, geteuid};
use socket2::{Domain, Socket, Type};

use crate::Unavailable;

/// Where `ip netns` keeps its names. In a sandbox it is private, and in memory.
pub(super) const NAMES: &str = "/run/netns";
/// Sockets are made this many at a time, since each visit to a namespace holds up the caller.
const SOCKET_BATCH: usize = 16;

/// Runs `work` in a child process while this thread waits.
#[allow(unsafe_code)]
fn in_child<T>(work: impl FnOnce() -> T) -> io::Result<T> {
    let (mut work, mut result) = (Some(work), None);
    let mut stack = vec![0; 256 << 10];
    let flags = CloneFlags::CLONE_VM | CloneFlags::CLONE_VFORK | CloneFlags::CLONE_FILES;
    let body = Box::new(|| {
        result = work.take().map(|work| work());
        0
    });
    let mask = SigSet::all().thread_swap_mask(SigmaskHow::SIG_SETMASK)?;
    // SAFETY: CLONE_VFORK suspends this thread until the child has ended, so the child has this thread's
    // locals and borrows to itself. It runs no signal handler, and its few calls fit in `stack`.
    let child = unsafe { nix::sched::clone(body, &mut stack, flags, None) };
    let reaped = child.and_then(|child| waitpid(child, Some(WaitPidFlag::__WALL)));
    mask.thread_set_mask()?;
    reaped?;
    result.ok_or_else(|| io::Error::other("the process that enters the namespace was killed"))
}

/// The namespaces to enter, a user namespace first.
#[derive(Debug, Clone)]
struct Entry(Vec<Arc<OwnedFd>>);

impl Entry {
    fn enter(&self) -> io::Result<()> {
        let mut namespaces = self.0.iter();
        Ok(namespaces.try_for_each(|fd| setns(fd, CloneFlags::empty()))?)
    }

    fn run<T>(&self, work: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        in_child(|| self.enter().and_then(|()| work()))?
    }

    /// Makes `command` start inside, and die with the thread that starts it.
    #[allow(unsafe_code)]
    fn confine(&self, command: &mut Command) {
        let entry = self.clone();
        let prepare = move || {
            entry.enter()?;
            Ok(nix::sys::prctl::set_pdeathsig(Signal::SIGKILL)?)
        };
        // SAFETY: the closure makes system calls only; it neither allocates nor locks.
        unsafe { command.pre_exec(prepare) };
    }
}

/// A place to run the scripts, with mounts and a network of its own.
#[derive(Debug)]
pub(super) struct Sandbox {
    user: Option<Arc<OwnedFd>>,
    entry: Entry,
}

impl Sandbox {
    /// Makes one with this process's own privileges, or else in a user namespace.
    pub(super) fn new() -> Result<Self, Unavailable> {
        if let Ok(Ok(sandbox)) = in_child(|| Self::isolate(None)) {
            return Ok(sandbox);
        }
        let (uid, gid) = (geteuid(), getegid());
        let made = in_child(|| {
            unshare(CloneFlags::CLONE_NEWUSER).map_err(no_user_namespace)?;
            let map_ids = || {
                fs::write("/proc/self/setgroups", "deny")?;
                fs::write("/proc/self/uid_map", format!("0 {uid} 1"))?;
                fs::write("/proc/self/gid_map", format!("0 {gid} 1"))?;
                open("/proc/self/ns/user")
            };
            let sandbox = map_ids().and_then(|user| Self::isolate(Some(user)));
            sandbox.map_err(no_capabilities)
        });
        made.map_err(|error| Unavailable::new(format!("cannot start a process: {error}"), RELAY))?
    }

    fn isolate(user: Option<Arc<OwnedFd>>) -> io::Result<Self> {
        unshare(CloneFlags::CLONE_NEWNS | CloneFlags::CLONE_NEWNET)?;
        let (none, tmpfs) = (None::<&str>, Some("tmpfs"));
        mount(none, "/", none, MsFlags::MS_REC | MsFlags::MS_PRIVATE, none)?;
        let names = Some(NAMES).filter(|names| Path::new(names).is_dir());
        mount(
            tmpfs,
            names.unwrap_or("/run"),
            tmpfs,
            MsFlags::empty(),
            none,
        )?;
        let own = [open("/proc/self/ns/mnt")?, open("/proc/self/ns/net")?];
        let entry = Entry(user.iter().cloned().chain(own).collect());
        Ok(Self { user, entry })
    }

    /// Makes `command` start in the sandbox.
    pub(super) fn confine(&self, command: &mut Command) {
        self.entry.confine(command);
    }

    /// The network namespace that `ip netns` knows as `name` in here.
    pub(super) fn namespace(&self, name: &str) -> io::Result<Namespace> {
        let network = self.entry.run(|| {
            // Opened from inside, it does not depend on the sandbox's mounts.
            setns(open(&format!("{NAMES}/{name}"))?, CloneFlags::CLONE_NEWNET)?;
            open("/proc/self/ns/net")
        })?;
        Ok(Namespace {
            entry: Entry(self.user.iter().cloned().chain([network]).collect()),
            spares: Mutex::default(),
        })
    }
}

fn open(path: &str) -> io::Result<Arc<OwnedFd>> {
    Ok(Arc::new(File::open(path)?.into()))
}

const RELAY: &str = "--link relay needs no privileges";

fn no_user_namespace(error: nix::Error) -> Unavailable {
    let is_zero = |setting: &&str| {
        let path = format!("/proc/sys/{}", setting.replace('.', "/"));
        fs::read_to_string(path).is_ok_and(|value| value.trim() == "0")
    };
    let settings = [
        "user.max_user_namespaces",
        "kernel.unprivileged_userns_clone",
    ];
    let remedy = match settings.into_iter().find(is_zero) {
        Some(setting) => format!("run as root, or set the sysctl {setting} above 0"),
        None => "run as root; in a container, start it with --privileged".into(),
    };
    let cause = format!("this user may not make namespaces ({})", error.desc());
    Unavailable::new(cause, remedy)
}

fn no_capabilities(error: io::Error) -> Unavailable {
    Unavailable::new(
        format!("a user namespace was made, but is denied its capabilities ({error})"),
        "run as root; on Ubuntu 24.04 and later the cause is AppArmor, which \
         `sysctl kernel.apparmor_restrict_unprivileged_userns=0` lifts",
    )
}

/// One network namespace.
#[derive(Debug)]
pub(crate) struct Namespace {
    entry: Entry,
    spares: Mutex<Vec<(Domain, Type, Socket)>>,
}

impl Namespace {
    /// Does `work` inside. The descriptors that it opens stay tied to the namespace.
    pub(super) fn run<T>(&self, work: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        self.entry.run(work)
    }

    /// A new socket inside.
    pub(crate) fn socket(&self, domain: Domain, kind: Type) -> io::Result<Socket> {
        let mut spares = self.spares.lock().unwrap_or_else(PoisonError::into_inner);
        let fits = |spare: &(Domain, Type, Socket)| (spare.0, spare.1) == (domain, kind);
        if let Some(index) = spares.iter().position(fits) {
            return Ok(spares.swap_remove(index).2);
        }
        self.run(|| {
            let make = || Socket::new(domain, kind, None);
            let socket = make()?;
            let more = (1..SOCKET_BATCH).map_while(|_| make().ok());
            spares.extend(more.map(|spare| (domain, kind, spare)));
            Ok(socket)
        })
    }

    /// Makes `command` start inside, and die with the thread that starts it.
    pub(crate) fn confine(&self, command: &mut Command) {
        self.entry.confine(command);
    }
}
