//! What a vault has of one timeline, from the names of its objects.

use std::fmt;
use std::time::Duration;

use lowwater_broker::Timestamp;
use lowwater_state::Timeline;

use crate::names::{BaseName, JournalName};
use crate::{Error, Vault, format_time};

/// An entry is dated when it is submitted, and may wait this long for its LSN.
const LONGEST_QUEUE: Duration = Duration::from_secs(5 * 60);

/// A state of the broker: all entries below `lsn`, the last of them written by `at`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Moment {
    pub lsn: u64,
    pub at: Timestamp,
}

impl fmt::Display for Moment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} (lsn:{})", format_time(self.at), self.lsn)
    }
}

impl From<BaseName> for Moment {
    fn from(base: BaseName) -> Self {
        Self { lsn: base.lsn, at: base.taken_at }
    }
}

/// A stretch in which every moment can be restored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    pub from: Moment,
    pub to: Moment,
    pub bases: usize,
}

/// A timeline's bases and journal.
#[derive(Clone, Debug)]
pub struct History {
    pub timeline: Timeline,
    /// Oldest first.
    pub(crate) bases: Vec<BaseName>,
    /// By the LSN at which each starts.
    pub(crate) journal: Vec<JournalName>,
}

impl fmt::Display for History {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let times = self.bases.first().map(|first| first.taken_at).zip(self.last_at());
        write!(f, "{}", self.timeline)?;
        times.map_or(Ok(()), |(from, to)| {
            write!(f, "  {} to {}", format_time(from), format_time(to))
        })
    }
}

impl History {
    /// Every timeline that has a base, oldest first.
    pub async fn read_all(vault: &Vault) -> Result<Vec<Self>, Error> {
        let mut all = Self::read_all_recent(vault).await?;
        for history in &mut all {
            history.list_journal_from(vault, 0).await?;
        }
        Ok(all)
    }

    /// As [`Self::read_all`], with the journal only from each newest base on.
    pub(crate) async fn read_all_recent(vault: &Vault) -> Result<Vec<Self>, Error> {
        let mut all = Vec::new();
        for timeline in vault.timelines().await? {
            all.push(Self::read_recent(vault, timeline).await?);
        }
        all.retain(|history| !history.bases.is_empty());
        all.sort_by_key(|history| history.bases[0].taken_at);
        if all.is_empty() { Err(Error::NoBackup(vault.location().into())) } else { Ok(all) }
    }

    /// The bases, and the journal from the newest on. All of it may be a million objects.
    pub(crate) async fn read_recent(vault: &Vault, timeline: Timeline) -> Result<Self, Error> {
        let listed = vault.list::<BaseName>(timeline, None).await?;
        let mut bases = Vec::from_iter(listed.into_iter().map(|it| it.name));
        bases.sort();
        let from = bases.last().map_or(0, |base| base.lsn);
        let mut history = Self { timeline, bases, journal: Vec::new() };
        history.list_journal_from(vault, from).await?;
        Ok(history)
    }

    pub(crate) async fn list_journal_from(&mut self, vault: &Vault, lsn: u64) -> Result<(), Error> {
        let listed = vault.list::<JournalName>(self.timeline, Some(JournalName::before(lsn)));
        self.journal = listed.await?.into_iter().map(|it| it.name).collect();
        self.journal.sort_by_key(|it| (it.lsns.start, it.lsns.end));
        Ok(())
    }

    /// The journal from `start` to its first gap, and the moment that it reaches.
    pub(crate) fn follow(&self, start: Moment) -> (Vec<&JournalName>, Moment) {
        let (mut chain, mut end) = (Vec::new(), start);
        for piece in &self.journal {
            if piece.lsns.contains(&end.lsn) {
                end = Moment { lsn: piece.lsns.end, at: end.at.max(piece.last_at) };
                chain.push(piece);
            }
        }
        (chain, end)
    }

    /// The LSN after the last entry of the journal.
    pub(crate) fn journal_end(&self) -> Option<u64> {
        self.journal.iter().map(|it| it.lsns.end).max()
    }

    /// Whether it had passed `lsn` before `at`, which only another copy of the broker can have done.
    pub(crate) fn was_ahead_of(&self, lsn: u64, at: Timestamp) -> bool {
        self.bases.iter().any(|it| it.lsn > lsn && it.taken_at < at)
            || self.journal.iter().any(|it| it.lsns.end > lsn && it.last_at + LONGEST_QUEUE < at)
    }

    /// The time of the last thing that it has.
    pub(crate) fn last_at(&self) -> Option<Timestamp> {
        let bases = self.bases.iter().map(|it| it.taken_at);
        bases.chain(self.journal.iter().map(|it| it.last_at)).max()
    }

    /// What can be restored, oldest first. A base with no journal is a span of one moment.
    pub fn spans(&self) -> Vec<Span> {
        let mut spans: Vec<Span> = Vec::new();
        for &base in &self.bases {
            match spans.last_mut().filter(|span| base.lsn <= span.to.lsn) {
                Some(span) => {
                    span.bases += 1;
                    span.to.at = span.to.at.max(base.taken_at);
                }
                None => {
                    let from = Moment::from(base);
                    spans.push(Span { from, to: self.follow(from).1, bases: 1 });
                }
            }
        }
        spans
    }
}
