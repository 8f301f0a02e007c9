//! The simulated disk answers every call as the real one does.

use std::fmt::Debug;
use std::io::{self, ErrorKind};
use std::path::Path;

use lowwater_disk::{
    Disk, OpenMode, RealDisk, SimDisk, create_dir_durably, read_file, remove_if_present,
    replace_file,
};

fn on_both_disks(check: impl Fn(&dyn Disk, &Path) -> io::Result<()>) {
    check(&RealDisk, tempfile::tempdir().unwrap().path()).expect("the real disk");
    check(&SimDisk::new(), Path::new("/")).expect("the simulated disk");
}

fn kind<T: Debug>(result: io::Result<T>) -> ErrorKind {
    result.unwrap_err().kind()
}

#[test]
fn files_give_back_what_was_written() {
    on_both_disks(|disk, root| {
        let path = root.join("file");
        assert_eq!(kind(disk.open(&path, OpenMode::Write)), ErrorKind::NotFound);
        let file = disk.open(&path, OpenMode::Create)?;
        assert_eq!(file.map()?, b"".as_slice());
        file.write_all_at(b"abc", 2)?;
        file.write_vectored_at(&[b"", b"de", b"", b"f"], 4)?;
        file.write_vectored_at(&[b"", b""], 99)?;
        file.start_writeback(0..7);
        file.sync()?;
        assert_eq!(file.map()?, b"\0\0abdef".as_slice());

        let mut out = b">".to_vec();
        file.append_read(&mut out, 2, 3)?;
        assert_eq!(kind(file.append_read(&mut out, 5, 3)), ErrorKind::UnexpectedEof);
        assert!(file.append_read(&mut out, 0, usize::MAX).is_err());
        assert_eq!(out, b">abd");
        assert_eq!(kind(file.read_exact_at(&mut [0; 2], 6)), ErrorKind::UnexpectedEof);

        file.set_size(3)?;
        file.set_size(5)?;
        assert_eq!(read_file(disk, &path)?, b"\0\0a\0\0");
        assert!(disk.open(&path, OpenMode::Read)?.write_all_at(b"x", 0).is_err());
        disk.open(&path, OpenMode::Create)?;
        assert_eq!(file.size()?, 0);
        Ok(())
    });
}

#[test]
fn a_vectored_write_takes_more_chunks_than_one_system_call() {
    on_both_disks(|disk, root| {
        let bytes: Vec<u8> = (0..9000u32).map(|n| (n % 251) as u8).collect();
        let file = disk.open(&root.join("file"), OpenMode::Create)?;
        file.write_vectored_at(&bytes.chunks(3).collect::<Vec<_>>(), 0)?;
        assert_eq!(read_file(disk, &root.join("file"))?, bytes);
        Ok(())
    });
}

#[test]
fn a_handle_outlives_the_name() {
    on_both_disks(|disk, root| {
        let (a, b) = (root.join("a"), root.join("b"));
        let file = disk.open(&a, OpenMode::Create)?;
        replace_file(disk, &b, b"old")?;
        disk.rename(&a, &b)?;
        file.write_all_at(b"new", 0)?;
        assert_eq!(read_file(disk, &b)?, b"new");

        disk.remove_file(&b)?;
        disk.sync_dir(root)?;
        assert_eq!(file.map()?, b"new".as_slice());
        assert_eq!(kind(disk.remove_file(&b)), ErrorKind::NotFound);
        remove_if_present(disk, &b)
    });
}

#[test]
fn directories_list_in_order_and_refuse_misuse() {
    on_both_disks(|disk, root| {
        let dir = root.join("dir");
        assert_eq!(kind(disk.create_dir(&dir.join("b"))), ErrorKind::NotFound);
        create_dir_durably(disk, &dir.join("b"))?;
        create_dir_durably(disk, &dir.join("b"))?;
        assert_eq!(kind(disk.create_dir(&dir)), ErrorKind::AlreadyExists);
        replace_file(disk, &dir.join("c"), b"")?;
        replace_file(disk, &dir.join("a"), b"")?;
        let listed = disk.list(&dir)?;
        let listed: Vec<_> = listed.iter().map(|e| (e.name.as_str(), e.is_dir)).collect();
        assert_eq!(listed, [("a", false), ("b", true), ("c", false)]);

        assert_eq!(kind(disk.list(&dir.join("a"))), ErrorKind::NotADirectory);
        assert_eq!(kind(disk.remove_dir(&dir)), ErrorKind::DirectoryNotEmpty);
        assert_eq!(kind(disk.rename(&dir.join("a"), &dir.join("b"))), ErrorKind::IsADirectory);
        disk.remove_dir(&dir.join("b"))?;
        disk.rename(&dir, &root.join("moved"))?;
        assert_eq!(disk.list(&root.join("moved"))?.len(), 2);
        assert_eq!(kind(disk.sync_dir(&dir)), ErrorKind::NotFound);

        let space = disk.space(root)?;
        assert!(0 < space.free_bytes && space.free_bytes <= space.total_bytes);
        Ok(())
    });
}

#[test]
fn a_directory_has_one_owner_at_a_time() {
    on_both_disks(|disk, root| {
        let guard = disk.lock(root)?;
        assert_eq!(kind(disk.lock(root)), ErrorKind::WouldBlock);
        drop(guard);
        disk.lock(root).map(drop)
    });
}

#[test]
fn a_file_lives_while_any_of_its_names_does() {
    on_both_disks(|disk, root| {
        let (a, b) = (root.join("a"), root.join("b"));
        assert_eq!(kind(disk.hard_link(&a, &b)), ErrorKind::NotFound);
        replace_file(disk, &a, b"old")?;
        disk.hard_link(&a, &b)?;
        assert_eq!(kind(disk.hard_link(&a, &b)), ErrorKind::AlreadyExists);
        disk.open(&a, OpenMode::Write)?.write_all_at(b"er", 3)?;
        replace_file(disk, &a, b"new")?;
        assert_eq!(read_file(disk, &b)?, b"older");
        disk.hard_link(&b, &root.join("c"))?;
        disk.remove_file(&b)?;
        disk.remove_file(&root.join("c"))?;
        disk.sync_dir(root)
    });
}
