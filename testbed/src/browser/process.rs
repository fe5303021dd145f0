//! One headless browser, driven over the DevTools protocol on a pair of pipes.

use std::ffi::{CStr, OsString};
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, ChildStdin, Command, Stdio};
use std::sync::mpsc;
use std::thread;

use nix::fcntl::{OFlag, open};
use nix::libc;
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};
use nix::sys::signal::{Signal, killpg};
use nix::sys::stat::Mode;
use nix::unistd::Pid;
use rtpbed_netem::Site;
use serde_json::{Value, json};

use super::messages::{Order, Report};
use crate::control::{ERROR_VARIABLE, PARENT_VARIABLE};

/// Each browser has a tmpfs of its own here, for its profile. The kernel frees it with the browser's last process.
pub(super) const PRIVATE_FOLDER: &str = "/dev/shm";
const PAGE: &CStr = c"/dev/shm/page.html";
pub(super) const PICTURE: &CStr = c"/dev/shm/picture.y4m";
/// The function through which the page reports.
const BINDING: &str = "rtpbed";
/// Browsers yield to the link and the captures, whose times are the measurement.
const NICENESS: i32 = 5;
/// The capability with which a browser that is really root would raise its priority again.
const CAP_SYS_NICE: libc::c_ulong = 23;
/// How much of what a browser prints is kept.
const MAX_OUTPUT: u64 = 1 << 20;
/// The browser wants its pipes as descriptors 3 and 4, and refuses to start its sandbox as root.
const LAUNCHER: &str =
    r#"[ "$(id -u)" = 0 ] && set -- "$@" --no-sandbox; exec "$@" 3<&0 4>&1 </dev/null >&2"#;
const FLAGS: [&str; 18] = [
    "--headless",
    "--remote-debugging-pipe",
    "--user-data-dir=/dev/shm/profile",
    "--no-first-run",
    "--password-store=basic",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-component-extensions-with-background-pages",
    "--disable-extensions",
    "--disable-sync",
    "--disable-breakpad",
    "--disable-field-trial-config",
    "--disable-gpu",
    "--disable-background-timer-throttling",
    "--disable-renderer-backgrounding",
    // Fewer processes start sooner and cost less.
    "--in-process-gpu",
    "--enable-features=NetworkServiceInProcess2,RunVideoCaptureServiceInBrowserProcess",
    "--disable-features=WebRtcHideLocalIpsWithMdns,MediaRouter,OptimizationHints,Translate,AudioServiceOutOfProcess,\
     SpareRendererForSitePerProcess,WebUIOmniboxPopup,WebUIOmniboxAimPopup,PreloadTopChromeWebUI,InitialWebUI",
];

/// What has come from a browser.
#[derive(Debug)]
pub(super) enum Event {
    Report(Report),
    /// A line that it printed.
    Output(Vec<u8>),
    /// It, or its page, has ended, for this reason.
    Crash(String),
}

enum Incoming {
    Message(Value),
    Output(Vec<u8>),
    Closed,
}

/// Dropping it ends all its processes.
pub(super) struct Browser {
    child: Child,
    pipe: ChildStdin,
    incoming: mpsc::Receiver<Incoming>,
    open_pipes: usize,
    /// The DevTools session of its page.
    session: Option<String>,
    last_id: u64,
    last_output: String,
    /// Such as `Chrome/156.0.8078.159`.
    pub(super) version: Option<String>,
}

impl Browser {
    /// Starts `program` at `site`, with `picture` as the file [`PICTURE`]. It dies with the calling thread.
    pub(super) fn start(
        program: &Path,
        flags: &[OsString],
        picture: Vec<u8>,
        site: &Site,
    ) -> io::Result<Self> {
        let mut command = Command::new("/bin/sh");
        command
            .args(["-c", LAUNCHER, "sh"])
            .arg(program)
            .args(FLAGS)
            .args(flags)
            .arg(format!("file://{}", PAGE.to_string_lossy()));
        for variable in [
            "HOME",
            "TMPDIR",
            "XDG_CONFIG_HOME",
            "XDG_CACHE_HOME",
            "XDG_DATA_HOME",
            "XDG_RUNTIME_DIR",
        ] {
            command.env(variable, PRIVATE_FOLDER);
        }
        for variable in [
            PARENT_VARIABLE,
            ERROR_VARIABLE,
            "DISPLAY",
            "WAYLAND_DISPLAY",
        ] {
            command.env_remove(variable);
        }
        // A bus is reached through a file, which the network namespace does not hide.
        command
            .env("DBUS_SESSION_BUS_ADDRESS", "disabled:")
            .env("DBUS_SYSTEM_BUS_ADDRESS", "disabled:");
        command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        site.contain(&mut command);
        furnish(&mut command, picture);
        let mut child = command.spawn()?;
        let (Some(pipe), Some(messages), Some(output)) =
            (child.stdin.take(), child.stdout.take(), child.stderr.take())
        else {
            return Err(io::Error::other("the browser has no pipes"));
        };
        let (sender, incoming) = mpsc::channel();
        let mut browser = Self {
            child,
            pipe,
            incoming,
            open_pipes: 2,
            session: None,
            last_id: 0,
            last_output: String::new(),
            version: None,
        };
        forward(messages, 0, u64::MAX, sender.clone(), |bytes| {
            Incoming::Message(serde_json::from_slice(&bytes).unwrap_or_default())
        })?;
        forward(output, b'\n', MAX_OUTPUT, sender, Incoming::Output)?;
        browser.call("Browser.getVersion", json!({}));
        browser.call(
            "Target.setAutoAttach",
            json!({"autoAttach": true, "waitForDebuggerOnStart": false, "flatten": true}),
        );
        Ok(browser)
    }

    /// A process at its site.
    pub(super) fn id(&self) -> u32 {
        self.child.id()
    }

    pub(super) fn order(&mut self, order: &Order) {
        self.call(
            "Runtime.evaluate",
            json!({"expression": format!("handle({})", json!(order))}),
        );
    }

    fn call(&mut self, method: &str, params: Value) {
        self.last_id += 1;
        let mut message = json!({"id": self.last_id, "method": method, "params": params});
        if let Some(session) = &self.session {
            message["sessionId"] = session.as_str().into();
        }
        // A browser that has ended shows as such in `poll`.
        let _ = self.pipe.write_all(format!("{message}\0").as_bytes());
    }

    /// The next event, if one has come.
    pub(super) fn poll(&mut self) -> Option<Event> {
        while let Ok(incoming) = self.incoming.try_recv() {
            match incoming {
                Incoming::Message(message) => {
                    if let Some(event) = self.on_message(&message) {
                        return Some(event);
                    }
                }
                Incoming::Output(mut line) => {
                    let text = String::from_utf8_lossy(&line);
                    // It always complains that it has no D-Bus.
                    if !text.contains(":dbus/") {
                        self.last_output = text.trim().replace(char::is_control, " ");
                    }
                    line.push(b'\n');
                    return Some(Event::Output(line));
                }
                Incoming::Closed => self.open_pipes -= 1,
            }
        }
        let status = (self.open_pipes == 0).then(|| self.child.try_wait().ok()?)??;
        Some(Event::Crash(match self.last_output.as_str() {
            "" => format!("ended early ({status})"),
            said => format!("ended early ({status}), last saying `{said}`"),
        }))
    }

    fn on_message(&mut self, message: &Value) -> Option<Event> {
        let params = &message["params"];
        if let Some(product) = message["result"]["product"].as_str() {
            self.version = Some(product.to_owned());
        }
        match message["method"].as_str()? {
            "Target.attachedToTarget"
                if self.session.is_none() && params["targetInfo"]["type"] == "page" =>
            {
                self.session = params["sessionId"].as_str().map(str::to_owned);
                self.call("Inspector.enable", json!({}));
                self.call("Runtime.enable", json!({}));
                None
            }
            // The page may load before or after the session begins, and waits for this.
            "Runtime.executionContextCreated" => {
                self.call("Runtime.addBinding", json!({"name": BINDING}));
                None
            }
            "Runtime.bindingCalled" => {
                let report = serde_json::from_str(params["payload"].as_str()?);
                let unreadable = |error| Report::Error {
                    message: format!("its report cannot be read: {error}"),
                };
                Some(Event::Report(report.unwrap_or_else(unreadable)))
            }
            "Runtime.exceptionThrown" => {
                let message = params["exceptionDetails"]["exception"]["description"].as_str()?;
                Some(Event::Report(Report::Error {
                    message: message.lines().next()?.to_owned(),
                }))
            }
            "Inspector.targetCrashed" => Some(Event::Crash("lost its page in a crash".into())),
            _ => None,
        }
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        // Until the child is reaped, its number cannot be another group's.
        if let Ok(None) = self.child.try_wait() {
            let _ = killpg(Pid::from_raw(self.child.id() as i32), Signal::SIGKILL);
            let _ = self.child.wait();
        }
    }
}

/// Has a thread pass on the pieces of the first `limit` bytes of `pipe`, and discard the rest.
fn forward(
    pipe: impl Read + Send + 'static,
    separator: u8,
    limit: u64,
    to: mpsc::Sender<Incoming>,
    wrap: fn(Vec<u8>) -> Incoming,
) -> io::Result<()> {
    let read = move || {
        let mut pipe = BufReader::new(pipe);
        for piece in (&mut pipe)
            .take(limit)
            .split(separator)
            .map_while(Result::ok)
        {
            let _ = to.send(wrap(piece));
        }
        let _ = io::copy(&mut pipe, &mut io::sink());
        let _ = to.send(Incoming::Closed);
    };
    thread::Builder::new()
        .name("browser".into())
        .spawn(read)
        .map(drop)
}

/// Gives `command` its private folder, with the page and the picture in it.
#[allow(unsafe_code)]
fn furnish(command: &mut Command, picture: Vec<u8>) {
    let prepare = move || {
        let (none, tmpfs) = (None::<&str>, Some("tmpfs"));
        unshare(CloneFlags::CLONE_NEWNS)?;
        mount(none, "/", none, MsFlags::MS_REC | MsFlags::MS_SLAVE, none)?;
        mount(
            tmpfs,
            PRIVATE_FOLDER,
            tmpfs,
            MsFlags::MS_NOSUID | MsFlags::MS_NODEV,
            none,
        )?;
        for (path, bytes) in [
            (PAGE, &include_bytes!("page.html")[..]),
            (PICTURE, &picture),
        ] {
            let file = open(path, OFlag::O_WRONLY | OFlag::O_CREAT, Mode::S_IRUSR)?;
            File::from(file).write_all(bytes)?;
        }
        // SAFETY: these take and touch no memory.
        unsafe {
            libc::nice(NICENESS);
            libc::prctl(libc::PR_CAPBSET_DROP, CAP_SYS_NICE, 0, 0, 0);
        }
        Ok(())
    };
    // SAFETY: the closure makes system calls only; it neither allocates nor locks.
    unsafe { command.pre_exec(prepare) };
}
