//! Which timeline, base and journal give the moment that was asked for.

use lowwater_state::Timeline;
use lowwater_store::Until;

use crate::manifest::Manifest;
use crate::names::{BaseName, JournalName, PieceName};
use crate::{Error, History, Moment, Vault};

/// What a restore will read. Every piece of its base was in the store when it was made.
pub struct Plan {
    pub timeline: Timeline,
    /// The timelines that were passed over.
    pub other_timelines: Vec<Timeline>,
    /// Whether the time that was asked for is after all that the store has up to it.
    pub ends_early: bool,
    pub(crate) until: Until,
    pub(crate) base: BaseName,
    pub(crate) manifest: Manifest,
    pub(crate) journal: Vec<JournalName>,
}

impl Plan {
    /// With no `timeline`, it takes the one that was running at that moment, unless an
    /// unrelated one had run before: that may be the data, and this one only its empty successor.
    pub async fn make(
        vault: &Vault,
        timeline: Option<Timeline>,
        until: Until,
    ) -> Result<Self, Error> {
        let mut all = History::read_all_recent(vault).await?;
        let mut history = all.remove(choose_timeline(&all, timeline, until)?);
        let base = choose_base(&history, until)?;
        if history.bases.last() != Some(&base) {
            history.list_journal_from(vault, base.lsn).await?;
        }
        let (journal, ends_early) = choose_journal(&history, base, until)?;
        let timeline = history.timeline;
        let manifest = Manifest::read(vault, timeline, base).await?;
        manifest.check_present(vault, timeline).await?;
        let other_timelines = all.iter().map(|it| it.timeline).collect();
        Ok(Self { timeline, other_timelines, ends_early, until, base, manifest, journal })
    }

    /// The size of the base's files.
    pub fn base_bytes(&self) -> u64 {
        self.manifest.pieces().map(PieceName::bytes).sum()
    }
}

fn is_by(base: &BaseName, until: Until) -> bool {
    match until {
        Until::End => true,
        Until::Time(time) => base.taken_at <= time,
        Until::Lsn(lsn) => base.lsn <= lsn,
    }
}

/// `all` are oldest first, and each has a base.
fn choose_timeline(all: &[History], named: Option<Timeline>, until: Until) -> Result<usize, Error> {
    if let Some(named) = named {
        return all.iter().position(|it| it.timeline == named).ok_or(Error::NoTimeline(named));
    }
    let begun = Vec::from_iter((0..all.len()).filter(|it| is_by(&all[*it].bases[0], until)));
    let Some(&newest) = begun.last() else { return Ok(0) };
    // Pruning may have taken the start of the next timeline, and this moment with it.
    if let (Until::Time(time), Some(next)) = (until, all.get(newest + 1))
        && begun.iter().all(|it| all[*it].last_at() < Some(time))
    {
        return Err(Error::SeveralTimelines(vec![all[newest].clone(), next.clone()]));
    }
    // A timeline takes over from those that had stopped. An LSN may be in any that reached it.
    let is_rival = |other: &History| match until {
        Until::Lsn(lsn) => {
            other.journal_end().max(other.bases.last().map(|it| it.lsn)) >= Some(lsn)
        }
        _ => other.last_at() >= Some(all[newest].bases[0].taken_at),
    };
    let histories = |places: &[usize]| places.iter().map(|it| all[*it].clone()).collect();
    let chosen = match Vec::from_iter(begun.iter().copied().filter(|it| is_rival(&all[*it])))[..] {
        [] => newest,
        [only] if matches!(until, Until::Lsn(_)) => return Ok(only),
        [only] => only,
        ref rivals => return Err(Error::SeveralTimelines(histories(rivals))),
    };
    match begun.iter().all(|it| all[*it].timeline.is_related_to(all[chosen].timeline)) {
        true => Ok(chosen),
        false => Err(Error::UnrelatedTimelines(histories(&begun))),
    }
}

fn choose_base(history: &History, until: Until) -> Result<BaseName, Error> {
    let base = history.bases.iter().rfind(|base| is_by(base, until));
    base.copied().ok_or_else(|| Error::TooEarly(history.bases[0].into()))
}

/// The journal to apply, and whether it ends before the time that was asked for.
fn choose_journal(
    history: &History,
    base: BaseName,
    until: Until,
) -> Result<(Vec<JournalName>, bool), Error> {
    let (chain, last) = history.follow(Moment::from(base));
    let is_wanted = |piece: &&JournalName| match until {
        Until::End => true,
        Until::Time(time) => piece.first_at <= time,
        Until::Lsn(lsn) => piece.lsns.start.max(base.lsn) < lsn,
    };
    let wanted = chain.into_iter().take_while(is_wanted).cloned().collect();
    let later_bases = history.bases.iter().map(|it| it.lsn);
    let later = later_bases.chain(history.journal.iter().map(|it| it.lsns.start));
    match (until, later.filter(|lsn| *lsn > last.lsn).min()) {
        (Until::Lsn(lsn), _) if lsn <= last.lsn => Ok((wanted, false)),
        (Until::Time(time), _) if time <= last.at => Ok((wanted, false)),
        // Backups with no archive promise only their own moments.
        (Until::Time(_), Some(next)) if history.journal.iter().all(|it| it.lsns.start >= next) => {
            Ok((wanted, true))
        }
        (_, Some(next_lsn)) => Err(Error::Gap { last, next_lsn }),
        (Until::Lsn(_), None) => Err(Error::TooLate(last)),
        (Until::Time(_), None) => Ok((wanted, true)),
        (Until::End, None) => Ok((wanted, false)),
    }
}

#[cfg(test)]
mod tests {
    use lowwater_broker::Timestamp;

    use super::*;

    /// The entry at LSN n is written at time n + 1.
    fn history(id: u128, bases: &[u64], journal: &[(u64, u64)]) -> History {
        let at = |lsn: u64| Timestamp(lsn as i64);
        let stretch = |&(start, end): &(u64, u64)| JournalName {
            lsns: start..end,
            first_at: at(start + 1),
            last_at: at(end),
        };
        History {
            timeline: Timeline(id),
            bases: bases.iter().map(|&lsn| BaseName { lsn, taken_at: at(lsn) }).collect(),
            journal: journal.iter().map(stretch).collect(),
        }
    }

    fn time(time: i64) -> Until {
        Until::Time(Timestamp(time))
    }

    #[track_caller]
    fn check(history: &History, until: Until, expected: &str) {
        let outcome = choose_base(history, until).and_then(|base| {
            let (journal, ends_early) = choose_journal(history, base, until)?;
            let lsns = Vec::from_iter(journal.into_iter().map(|it| it.lsns));
            Ok(format!("{} + {lsns:?}{}", base.lsn, if ends_early { " early" } else { "." }))
        });
        let outcome = outcome.unwrap_or_else(|error| error.to_string());
        assert!(outcome.contains(expected), "{outcome}");
    }

    #[test]
    fn a_moment_is_reached_from_the_newest_base_before_it_and_never_across_a_gap() {
        let archive = history(1, &[10, 25, 60], &[(10, 20), (20, 30), (28, 40), (50, 70)]);
        check(&archive, Until::End, "60 + [50..70].");
        check(&archive, time(20), "10 + [10..20].");
        check(&archive, time(40), "25 + [20..30, 28..40].");
        check(&archive, Until::Lsn(25), "25 + [].");
        check(&archive, time(99), "60 + [50..70] early");
        check(&archive, time(9), "before the oldest");
        check(&archive, time(55), "missing from LSN 40 to 50");
        check(&archive, Until::Lsn(41), "missing from LSN 40 to 50");
        check(&archive, Until::Lsn(71), "past the end");
        let spans = archive.spans().into_iter().map(|it| (it.from.lsn, it.to.lsn, it.bases));
        assert_eq!(Vec::from_iter(spans), [(10, 40, 2), (60, 70, 1)]);
        check(&history(1, &[10], &[(10, 20), (30, 40)]), Until::End, "missing from LSN 20 to 30");
        check(&history(1, &[10, 20], &[]), time(15), "10 + [] early");
        check(&history(1, &[10, 20], &[(20, 30)]), time(15), "10 + [] early");
    }

    #[test]
    fn a_timeline_does_not_take_over_from_one_that_it_did_not_come_from() {
        let lost_and_new = [history(1, &[10], &[(10, 20)]), history(1 << 64, &[30], &[(30, 40)])];
        for until in [Until::End, time(35)] {
            let chosen = choose_timeline(&lost_and_new, None, until);
            assert!(matches!(chosen, Err(Error::UnrelatedTimelines(_))));
        }
        assert_eq!(choose_timeline(&lost_and_new, None, time(15)).unwrap(), 0);
    }

    #[test]
    fn a_timeline_is_chosen_only_if_no_other_ran_beside_it() {
        let in_turn = [history(1, &[10], &[(10, 20)]), history(2, &[30], &[(30, 40)])];
        for (until, chosen) in [(Until::End, 1), (time(15), 0), (time(35), 1)] {
            assert_eq!(choose_timeline(&in_turn, None, until).unwrap(), chosen);
        }
        assert!(matches!(
            choose_timeline(&in_turn, None, time(25)),
            Err(Error::SeveralTimelines(_))
        ));
        let together = [history(1, &[10], &[(10, 50)]), history(2, &[30], &[(30, 40)])];
        assert_eq!(choose_timeline(&together, None, time(15)).unwrap(), 0);
        assert_eq!(choose_timeline(&together, None, Until::Lsn(45)).unwrap(), 0);
        assert_eq!(choose_timeline(&together, Some(Timeline(2)), Until::End).unwrap(), 1);
        for until in [Until::End, time(35), Until::Lsn(35)] {
            let chosen = choose_timeline(&together, None, until);
            assert!(matches!(chosen, Err(Error::SeveralTimelines(_))));
        }
    }
}
