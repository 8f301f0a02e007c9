//! Topics whose names differ only in case, on disks that ignore it and on disks that do not.

use std::path::Path;

use lowwater_broker::*;
use lowwater_disk::{Disk, SimDisk, read_file, replace_file};
use lowwater_retention::Overrides;

use crate::sim::*;

async fn start_on(disk: SimDisk) -> Node {
    Node::open(disk, settings(&[]), START, 0).await.unwrap()
}

#[tokio::test(start_paused = true)]
async fn where_case_is_ignored_only_one_spelling_is_made_even_at_once() {
    let node = start_on(SimDisk::ignoring_case()).await;
    let (lower, upper) = tokio::join!(node.send("orders", 0, "a"), node.send("Orders", 0, "b"));
    assert_eq!(lower.unwrap(), [0]);
    assert!(upper.unwrap_err().to_string().contains("since the disk ignores case"));

    let node = node.after_kill().await;
    let none = Overrides::new();
    let trial =
        node.topics().validate("ORDERS", Change::ensure(None, &none).by(Action::Create)).await;
    assert_eq!(code(trial), "invalid_name");
    assert_eq!(node.words("orders", 0).await, "a");

    let (deleted, sent) =
        tokio::join!(node.topics().delete("orders", None), node.send("Orders", 0, "b"));
    assert_eq!((deleted.unwrap(), sent.unwrap()), ((), vec![0]));
    assert_eq!(node.after_power_cut(1).await.words("Orders", 0).await, "b");
}

fn copy_tree(from: &SimDisk, to: &SimDisk, dir: &Path) {
    lowwater_disk::create_dir_durably(to, dir).unwrap();
    for entry in from.list(dir).unwrap() {
        let path = dir.join(entry.name);
        match entry.is_dir {
            true => copy_tree(from, to, &path),
            false => replace_file(to, &path, &read_file(from, &path).unwrap()).unwrap(),
        }
    }
}

#[tokio::test(start_paused = true)]
async fn both_spellings_are_kept_where_case_counts_and_a_pair_opens_anywhere() {
    let node = start_on(SimDisk::new()).await;
    node.send("orders", 0, "a").await.unwrap();
    node.send("Orders", 0, "b").await.unwrap();
    node.send("other", 0, "c").await.unwrap();
    let node = node.after_restart().await;
    assert_eq!([node.words("orders", 0).await, node.words("Orders", 0).await], ["a", "b"]);

    node.close().await.unwrap();
    let disk = SimDisk::ignoring_case();
    copy_tree(&node.disk, &disk, Path::new(DATA));
    let node = start_on(disk).await;
    assert_eq!((node.topics().list().len(), &*node.words("other", 0).await), (3, "c"));
    node.set("Orders", &[("retention.ms", "1d")]).await.unwrap();
    node.topics().delete("Orders", None).await.unwrap();
}
