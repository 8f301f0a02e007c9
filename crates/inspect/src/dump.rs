//! Any one file of a data directory, or of a Kafka log directory, as rows.

use std::io::ErrorKind;
use std::path::Path;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use lowwater_disk::{Disk, OpenMode, layout};
use lowwater_journal::inspect::Frames;
use lowwater_journal::{OpenError, snapshot};
use lowwater_record::Offset;
use lowwater_segment::MAX_DECODED_BATCH_BYTES;
use lowwater_segment::inspect::{offset_entry, time_entry};
use lowwater_state::Snapshot;
use serde_json::{Value, json};

use crate::log::Log;
use crate::scan::batch_at;
use crate::{Error, Result, cluster_id, commands, packed};

/// One batch, record, entry or key. Rows of one kind have the same fields.
pub struct Row {
    pub kind: &'static str,
    pub fields: Vec<(&'static str, Value)>,
}

macro_rules! row {
    ($kind:literal, $($name:ident: $value:expr),* $(,)?) => {
        Row { kind: $kind, fields: vec![$((stringify!($name), json!($value))),*] }
    };
}

/// Text if it is UTF-8, so that no byte is lost either way.
fn user_bytes(bytes: Option<&[u8]>) -> Value {
    let binary = |bytes| json!({ "base64": STANDARD.encode(bytes) });
    bytes.map_or(Value::Null, |it| str::from_utf8(it).map_or_else(|_| binary(it), Value::from))
}

/// Hands each row of a file to `emit`, up to the first damage, which is then the error.
pub fn dump<E: From<Error>>(
    disk: &dyn Disk,
    path: &Path,
    with_records: bool,
    emit: &mut dyn FnMut(Row) -> Result<(), E>,
) -> Result<(), E> {
    disk.open(path, OpenMode::Read).map_err(Error::io("open", path))?;
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let stem = name.split('.').next().unwrap_or_default();
    let base = Offset(stem.parse().unwrap_or(0));
    let has = |extension| name.split('.').skip(1).any(|part| part == extension);
    let mut file = Log::open(disk, path, None)?;
    match stem {
        _ if has("log") => log(&mut file, base, with_records, emit),
        _ if has("index") => index(&mut file, emit, |bytes| {
            let (offset, position) = offset_entry(bytes, base);
            (offset, row!("index", last_offset: offset, position: position))
        }),
        _ if has("timeindex") => index(&mut file, emit, |bytes| {
            let (offset, timestamp) = time_entry(bytes, base);
            (offset, row!("timeindex", max_timestamp: timestamp, last_offset: offset))
        }),
        _ if has("wal") => journal(disk, path, emit),
        _ if has("keys") => {
            let keys =
                lowwater_table::Snapshot::open(disk, path).map_err(|error| match error.kind() {
                    ErrorKind::InvalidData => Error::damaged(path, 0, error),
                    _ => Error::io("read", path)(error),
                })?;
            emit(row!("table", covered_offset: keys.covered()))?;
            keys.keys()
                .try_for_each(|(key, at)| emit(row!("key", offset: at, key: user_bytes(Some(key)))))
        }
        layout::SNAPSHOT => state(disk, path, emit),
        layout::CLUSTER_ID => {
            let id = cluster_id::decode(file.read(0..file.size.min(1024))?);
            let id = id.ok_or_else(|| Error::damaged(path, 0, "it fails its checksum"))?;
            emit(row!("cluster", cluster_id: id))
        }
        _ => Err(Error::UnknownKind(path.into()).into()),
    }
}

fn log<E: From<Error>>(
    file: &mut Log,
    mut next: Offset,
    with_records: bool,
    emit: &mut dyn FnMut(Row) -> Result<(), E>,
) -> Result<(), E> {
    let (path, end, mut position) = (file.path.clone(), file.size, 0);
    while position < end {
        let damaged =
            |fault: String| Error::damaged(&path, position, format!("from offset {next}, {fault}"));
        let batch = batch_at(file, position, end)?.map_err(|it| damaged(it.to_string()))?;
        let records =
            batch.decode(MAX_DECODED_BATCH_BYTES).map_err(|it| damaged(it.to_string()))?;
        let header = batch.header();
        if header.base_offset < next {
            return Err(damaged(format!("the batch claims offset {}", header.base_offset)).into());
        }
        let content = match batch.marker() {
            Some(marker) => format!("{marker:?}").to_lowercase(),
            None if header.is_control => "control".into(),
            None if header.is_transactional => "transactional".into(),
            None => "data".into(),
        };
        if with_records {
            for it in &records {
                let headers =
                    it.headers().map(|it| [user_bytes(Some(it.key)), user_bytes(it.value)]);
                emit(row!("record", offset: it.offset, timestamp: it.timestamp, content: content,
                    key: user_bytes(it.key), headers: Vec::from_iter(headers), value: user_bytes(it.value)))?;
            }
        } else {
            emit(
                row!("batch", position: position, bytes: header.size, base_offset: header.base_offset,
                last_offset: header.last_offset(), records: header.record_count,
                max_timestamp: header.max_timestamp, codec: header.compression.name(),
                leader_epoch: header.leader_epoch, producer_id: header.producer_id,
                producer_epoch: header.producer_epoch, sequence: header.base_sequence, content: content),
            )?;
        }
        (position, next) = (position + header.size as u64, header.next_offset());
    }
    Ok(())
}

fn index<const N: usize, E: From<Error>>(
    file: &mut Log,
    emit: &mut dyn FnMut(Row) -> Result<(), E>,
    decode: impl Fn([u8; N]) -> (Offset, Row),
) -> Result<(), E> {
    let (path, size, mut last, mut zeros_from) = (file.path.clone(), file.size, None, None);
    for position in (0..size).step_by(N) {
        let entry = file.read(position..size.min(position + N as u64))?.first_chunk().copied();
        let entry =
            entry.ok_or_else(|| Error::damaged(&path, position, "the entry is cut short"))?;
        // Kafka fills the rest of an active segment's indexes with zeros.
        if entry == [0; N] {
            zeros_from.get_or_insert(position);
            continue;
        }
        if let Some(zeros) = zeros_from.take().filter(|from| *from > 0 || position > N as u64) {
            return Err(Error::damaged(&path, zeros, "zeros lie between the entries").into());
        }
        let (offset, row) = decode(entry);
        if last.replace(offset) > Some(offset) {
            return Err(
                Error::damaged(&path, position, "the entry's offset is out of order").into()
            );
        }
        emit(row)?;
    }
    Ok(())
}

fn journal<E: From<Error>>(
    disk: &dyn Disk,
    path: &Path,
    emit: &mut dyn FnMut(Row) -> Result<(), E>,
) -> Result<(), E> {
    let mut frames = Frames::open(disk, path).map_err(Error::from)?;
    emit(row!("slot", generation: frames.generation()))?;
    while let Some(frame) = frames.read().map_err(|it| Error::from(OpenError::from(it)))? {
        let row = |lsn, id: Option<lowwater_journal::EntryId>, at: Value, command: Value| {
            row!("entry", position: frame.position, frame: frame.kind, durable: frame.durable, lsn: lsn,
                shard: id.map(|it| it.shard), term: id.map(|it| it.term), index: id.map(|it| it.index),
                timestamp: at, command: command)
        };
        if frame.entries.is_empty() {
            emit(row(frame.lsn, None, Value::Null, Value::Null))?;
        }
        for entry in &frame.entries {
            let unreadable =
                |cause| Error::later_release(path, format!("entry {}", entry.lsn), cause);
            for (at, command) in commands::of(entry).map_err(unreadable)? {
                emit(row(entry.lsn, Some(entry.id), json!(at), command))?;
            }
        }
    }
    Ok(())
}

fn state<E: From<Error>>(
    disk: &dyn Disk,
    path: &Path,
    emit: &mut dyn FnMut(Row) -> Result<(), E>,
) -> Result<(), E> {
    let found = snapshot::read(disk, path).map_err(Error::from)?;
    let (lsn, body) = found.ok_or_else(|| Error::io("open", path)(ErrorKind::NotFound.into()))?;
    let unreadable = |cause| Error::later_release(path, "its contents", cause);
    let image = Snapshot::decode(body.version, &body.bytes).map_err(unreadable)?;
    let all = packed::to_json(&body.bytes).map_err(unreadable)?;
    emit(
        row!("snapshot", lsn: lsn, timestamp: all["taken_at"], deleted_directories: image.deleted_directories),
    )?;
    for (name, it) in image.catalog() {
        emit(
            row!("topic", id: format!("{:032x}", it.id.0), partitions: it.shards.len(), topic: name, settings: it.overrides),
        )?;
    }
    for partition in image.partitions() {
        for it in partition.sealed.iter().chain([&partition.active]) {
            emit(
                row!("segment", base_offset: it.base_offset(), next_offset: it.next_offset(), bytes: it.bytes(),
                generation: it.generation, sealed: it.is_sealed, partition: partition.directory_name()),
            )?;
        }
    }
    let shards = || all["shards"].as_array().into_iter().flatten();
    let ledgers = shards().flat_map(|shard| shard["partitions"].as_array().into_iter().flatten());
    for it in image.all_partitions().filter(|it| it.is_metadata_only()) {
        emit(
            row!("outline", next_offset: it.active.next_offset(), partition: it.directory_name()),
        )?;
    }
    for (partition, it) in image.all_partitions().zip(ledgers) {
        emit(row!("partition", partition: partition.directory_name(), aborted: it["aborted"],
            compaction: it["progress"], ledger: it["ledger"]))?;
    }
    shards()
        .enumerate()
        .try_for_each(|(shard, it)| emit(row!("shard", shard: shard, state: it["state"])))
}
