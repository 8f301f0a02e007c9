//! A tmpfs in a mount namespace of its own, which goes when its holder does.

use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

use crate::harness::Process;

pub struct Volume {
    /// Leads into the namespace, through the holder's working directory.
    pub path: PathBuf,
    _holder: Process,
    _mount_point: TempDir,
}

impl Volume {
    /// `options` are those of `mount`, such as `size=1m`.
    pub fn new(options: &str) -> Self {
        let mount_point = TempDir::new().unwrap();
        let script = r#"mount -t tmpfs -o "$0" tmpfs "$1" && cd "$1" && echo mounted && exec cat"#;
        let mut unshare = Command::new("unshare");
        unshare.args(["--map-root-user", "--mount", "sh", "-c", script, options]);
        let holder = Process::spawn(unshare.arg(mount_point.path()));
        assert_eq!(holder.next_line().as_deref(), Some("mounted"));
        let path = format!("/proc/{}/cwd", holder.child.id()).into();
        Self { path, _holder: holder, _mount_point: mount_point }
    }
}
