//! Disks that ignore case, as macOS's does: `orders-0` and `Orders-0` are one directory there.

use std::path::Path;

use crate::Disk;

/// Whether names in `dir` that differ only in case are the same name. It writes nothing.
///
/// It asks for a subdirectory in another spelling. With none to ask for, `dir` is taken to be like
/// its parent.
pub fn ignores_case(disk: &dyn Disk, dir: &Path) -> bool {
    let probe = |dir: &Path| {
        let entries = disk.list(if dir == Path::new("") { Path::new(".") } else { dir }).ok()?;
        let has_letter = |name: &str| name.bytes().any(|byte| byte.is_ascii_alphabetic());
        let name = &entries.iter().find(|it| it.is_dir && has_letter(&it.name))?.name;
        let upper = name.to_ascii_uppercase();
        let other = if upper == *name { name.to_ascii_lowercase() } else { upper };
        Some(entries.iter().all(|it| it.name != other) && disk.space(&dir.join(other)).is_ok())
    };
    dir.ancestors().find_map(probe).unwrap_or(false)
}
