//! Tells the moderators when a wave of spam begins.
//!
//! Every replica sees all verdicts, and so sees the wave. One record in the store says which wave is
//! going on, so that it is announced once, whichever replicas run and however often they restart.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::{Suppression, detect::Reason};
use crate::{
    matrix::{HOUR_MS, MINUTE_MS, Result, now_ms},
    moderators::ServerModerators,
    notifier::Announcement,
};

/// A wave is `wave_size` silenced events within this time.
const WITHIN_MS: i64 = 10 * MINUTE_MS;
/// It is over once there have been fewer for so long.
const QUIET_MS: i64 = HOUR_MS;
/// How often a replica notes in the store that the wave goes on.
const NOTE_INTERVAL_MS: i64 = MINUTE_MS;
/// How many of the newest events the announcement is made from.
const MAX_SAMPLE: usize = 1000;
const MAX_SENDERS_NAMED: usize = 5;

/// The latest wave, as it is stored.
#[derive(Clone, Serialize, Deserialize)]
struct Wave {
    began_at: i64,
    last_seen_at: i64,
    is_announced: bool,
}

impl Wave {
    /// The wave that is going on now, given the one that was stored.
    fn seen_at(now: i64, stored: Option<Self>) -> Self {
        match stored {
            Some(wave) if now - wave.last_seen_at < QUIET_MS => Self {
                last_seen_at: now,
                ..wave
            },
            _ => Self {
                began_at: now,
                last_seen_at: now,
                is_announced: false,
            },
        }
    }
}

/// The events that were silenced in the last few minutes.
#[derive(Default)]
struct Sample {
    events: usize,
    senders: BTreeSet<String>,
    detectors: BTreeSet<&'static str>,
}

impl Sample {
    fn text(&self) -> String {
        let named = self.senders.iter().take(MAX_SENDERS_NAMED);
        let mut senders = named.cloned().collect::<Vec<_>>().join(", ");
        if self.senders.len() > MAX_SENDERS_NAMED {
            senders += &format!(" and {} more", self.senders.len() - MAX_SENDERS_NAMED);
        }
        let detectors = Vec::from_iter(self.detectors.iter().copied()).join(", ");
        format!(
            "A wave of spam has begun. At least {} events were silenced in the last ten minutes.\n\n\
            Senders: {senders}\nDetectors: {detectors}\n\n\
            The events were delivered, and nobody was banned. To see them, run: astrocyte suppression list --since 1h\n\
            You will not be told again about this wave.",
            self.events
        )
    }
}

impl Suppression {
    /// Announces a wave if one has begun. `noted_at` is when this process last stored that one goes on.
    pub(super) async fn look_for_wave(&self, noted_at: &mut i64) -> Result<()> {
        let (settings, now) = (self.settings(), now_ms());
        let Some(wave_size) = settings.wave_size else {
            return Ok(());
        };
        if !settings.is_enforcing() || now - *noted_at < NOTE_INTERVAL_MS {
            return Ok(());
        }
        let sample = self.sample_since(now - WITHIN_MS);
        if sample.events < wave_size {
            return Ok(());
        }
        let waves = self.context.store.records::<Wave>("spam_wave");
        let wave = waves
            .update("latest", |stored| Some(Wave::seen_at(now, stored)))
            .await?;
        if let Some(wave) = wave.filter(|wave| !wave.is_announced) {
            self.announce_wave(&wave, &sample).await?;
            let announced = |wave| Wave {
                is_announced: true,
                ..wave
            };
            waves
                .update("latest", |stored| stored.map(announced))
                .await?;
        }
        *noted_at = now;
        Ok(())
    }

    fn sample_since(&self, since: i64) -> Sample {
        let (history, mut sample) = (self.verdicts.history(), Sample::default());
        for (_, verdict) in history.newest_first(since, None).take(MAX_SAMPLE) {
            if verdict.reason.is_some() {
                sample.events += 1;
                sample
                    .senders
                    .extend(verdict.sender.as_deref().map(str::to_owned));
                sample.detectors.extend(verdict.reason.map(Reason::label));
            }
        }
        sample
    }

    /// Two replicas can get here for one wave. The notifier drops the second announcement by its ID.
    async fn announce_wave(&self, wave: &Wave, sample: &Sample) -> Result<()> {
        let senders = sample.senders.len();
        tracing::info!(events = sample.events, senders, "a wave of spam has begun");
        let mut recipients = self.context.settings::<ServerModerators>().0.clone();
        if recipients.is_empty() {
            recipients.clone_from(&self.settings().never_suppress_for);
        }
        if recipients.is_empty() {
            return Ok(());
        }
        let announcement = Announcement {
            id: format!("spam wave {}", wave.began_at),
            recipients: recipients.iter().map(ToString::to_string).collect(),
            title: "Spam wave".into(),
            text: sample.text(),
            actor: "suppression".into(),
        };
        self.context.notifier.announce(announcement).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wave_lasts_until_an_hour_has_been_quiet() {
        let mut wave = Wave::seen_at(0, None);
        wave.is_announced = true;
        for minutes in [1, 50, 100] {
            wave = Wave::seen_at(minutes * MINUTE_MS, Some(wave));
            assert!(wave.began_at == 0 && wave.is_announced);
        }
        assert!(!Wave::seen_at(160 * MINUTE_MS, Some(wave)).is_announced);
    }
}
