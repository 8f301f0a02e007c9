//! Reads Kafka's segments, a run of checked batches at a time.
//!
//! | At a batch's place | In the last segment, with no sign of a clean stop | Otherwise |
//! |---|---|---|
//! | zeros to the end of the file | left out | damage |
//! | a batch that is cut short, with none inside it | left out | damage |
//! | a bad checksum, or offsets out of order | damage | damage |

use std::ops::Range;
use std::sync::Arc;

use lowwater_disk::{DiskFile, OpenMode};
use lowwater_record::{Batch, BatchError, BatchHeader, HEADER_BYTES, Offset, Record};
use lowwater_segment::MAX_DECODED_BATCH_BYTES;

use crate::Context;
use crate::error::{Error, Result};
use crate::source::{Folder, LogFile};

/// Small enough to be still in the processor's cache when it is written.
const RUN_BYTES: usize = 256 << 10;
/// A longer length is damage, and is not read into memory.
const MAX_BATCH_BYTES: usize = 2 * MAX_DECODED_BATCH_BYTES;

/// What a visitor says of a batch that it cannot take.
pub(crate) type Verdict = Result<(), String>;

pub(crate) struct Reader<'a> {
    context: Context<'a>,
    log: &'a LogFile,
    file: Arc<dyn DiskFile>,
    /// Where the next batch may lie.
    offsets: Range<Offset>,
    may_be_torn: bool,
    /// The bytes that are still to be read.
    left: Range<u64>,
    run: Vec<u8>,
}

impl<'a> Reader<'a> {
    /// A file that was written whole.
    pub fn open(context: Context<'a>, log: &'a LogFile) -> Result<Self> {
        let file = context.disk.open(&log.path, OpenMode::Read);
        let file = file.map_err(Error::io("open", &log.path))?;
        let (offsets, left) = (log.base_offset..Offset(u64::MAX), 0..log.bytes);
        Ok(Self { context, log, file, offsets, may_be_torn: false, left, run: Vec::new() })
    }

    /// Each segment of a folder in turn.
    pub fn each(context: Context<'a>, folder: &'a Folder) -> impl Iterator<Item = Result<Self>> {
        folder.segments.iter().enumerate().map(move |(number, log)| {
            let mut reader = Self::open(context, log)?;
            match folder.segments.get(number + 1) {
                Some(next) => reader.offsets.end = next.base_offset,
                None => reader.may_be_torn = !folder.checkpoint.was_stopped_cleanly,
            }
            Ok(reader)
        })
    }

    pub fn base_offset(&self) -> Offset {
        self.log.base_offset
    }

    /// Shows `visit` the next batches, and returns their bytes. There are none at the end.
    pub fn next_run(
        &mut self,
        notes: &mut Vec<String>,
        mut visit: impl FnMut(&Batch) -> Verdict,
    ) -> Result<&[u8]> {
        let (start, left) = (self.left.start, (self.left.end - self.left.start) as usize);
        let mut used = 0;
        self.run.clear();
        self.read_up_to(left.min(RUN_BYTES))?;
        while used < left.min(RUN_BYTES) {
            let position = start + used as u64;
            match Batch::parse(&self.run[used..]) {
                Ok(batch) => {
                    let header = batch.header();
                    let verdict = self.check_place(header).and_then(|()| visit(&batch));
                    verdict.map_err(|fault| self.damaged(position, fault))?;
                    self.offsets.start = header.next_offset();
                    used += header.size;
                }
                Err(BatchError::Truncated { needed, .. }) if needed > MAX_BATCH_BYTES => {
                    return Err(self.damaged(position, format!("no batch has {needed} bytes")));
                }
                Err(BatchError::Truncated { needed, .. }) if self.run.len() < left => {
                    self.read_up_to(left.min(used + needed))?;
                }
                Err(fault) => {
                    notes.push(self.accept_torn_end(used, fault)?);
                    self.left.end = position;
                    break;
                }
            }
        }
        self.left.start += used as u64;
        self.context.progress.advance(used as u64)?;
        Ok(&self.run[..used])
    }

    /// Shows `visit` every batch that is left.
    pub fn visit(
        mut self,
        notes: &mut Vec<String>,
        mut visit: impl FnMut(&Batch) -> Verdict,
    ) -> Result<()> {
        while !self.next_run(notes, &mut visit)?.is_empty() {}
        Ok(())
    }

    fn read_up_to(&mut self, length: usize) -> Result<()> {
        let (position, more) = (self.left.start + self.run.len() as u64, length - self.run.len());
        let read = self.file.append_read(&mut self.run, position, more);
        read.map_err(Error::io("read", &self.log.path))
    }

    /// A checksum does not cover the base offset, so the neighbours have to vouch for it.
    fn check_place(&self, header: &BatchHeader) -> Verdict {
        if header.base_offset >= self.offsets.start && header.next_offset() <= self.offsets.end {
            return Ok(());
        }
        Err(format!("the batch claims to start at offset {}, out of order", header.base_offset))
    }

    fn damaged(&self, position: u64, fault: impl ToString) -> Error {
        Error::Damaged { path: self.log.path.clone(), position, fault: fault.to_string() }
    }

    /// The note for a write that a crash cut off after `used` bytes of the run, or else the error.
    fn accept_torn_end(&self, used: usize, fault: BatchError) -> Result<String> {
        let (rest, position) = (&self.run[used..], self.left.start + used as u64);
        let path = self.log.path.clone();
        let is_torn = match fault {
            BatchError::Truncated { .. } => !has_next_batch(rest),
            _ if is_zero(&rest[..rest.len().min(HEADER_BYTES)]) => {
                if !(self.may_be_torn && self.is_zero_from(position)?) {
                    return Err(self.damaged(position, "there are zeros in place of a batch"));
                }
                true
            }
            BatchError::Magic(magic @ (0 | 1)) => {
                return Err(Error::OldFormat { path, position, magic });
            }
            _ => false,
        };
        if !(is_torn && self.may_be_torn) {
            return Err(self.damaged(position, fault));
        }
        Ok(format!(
            "{path:?} ends in {} bytes that are no whole batch, as after a crash; they are left \
             out, from offset {}",
            self.log.bytes - position,
            self.offsets.start
        ))
    }

    fn is_zero_from(&self, position: u64) -> Result<bool> {
        let mut bytes = Vec::new();
        for start in (position..self.log.bytes).step_by(RUN_BYTES) {
            let length = RUN_BYTES.min((self.log.bytes - start) as usize);
            bytes.clear();
            let read = self.file.append_read(&mut bytes, start, length);
            read.map_err(Error::io("read", &self.log.path))?;
            if !is_zero(&bytes) {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

fn is_zero(bytes: &[u8]) -> bool {
    bytes.iter().all(|byte| *byte == 0)
}

/// Whether a batch that seems cut short has its successor inside it, so that its length is wrong.
fn has_next_batch(bytes: &[u8]) -> bool {
    let Ok(header) = BatchHeader::parse(bytes) else { return false };
    let next = header.next_offset().0.to_be_bytes();
    let mut suffixes = (HEADER_BYTES..bytes.len()).map(|at| &bytes[at..]);
    suffixes.any(|rest| rest.starts_with(&next) && Batch::parse(rest).is_ok())
}

/// Shows `visit` each record of a batch of data. It answers `None` to one that it cannot read.
pub(crate) fn each_record(batch: &Batch, mut visit: impl FnMut(Record) -> Option<()>) -> Verdict {
    if batch.header().is_control {
        return Ok(());
    }
    let records = batch.decode(MAX_DECODED_BATCH_BYTES).map_err(|fault| fault.to_string())?;
    records.iter().try_for_each(|record| {
        let offset = record.offset;
        visit(record).ok_or_else(|| format!("the record at offset {offset} is in no known format"))
    })
}
