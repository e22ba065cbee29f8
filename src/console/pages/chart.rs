//! The bars of the chart of silenced events, in the units of its picture.

use crate::{
    matrix::timestamp,
    suppression::{HourTotals, Reason},
};

/// The picture is this high, and each hour has this much of its width.
const HEIGHT: f64 = 100.0;
const HOUR_WIDTH: usize = 10;
/// A single event beside a wave of thousands must still be seen.
const MIN_BAR_HEIGHT: f64 = 0.8;
const HOURS_A_LABEL: usize = 6;

/// One detector's part of one hour's column.
pub struct Bar {
    pub detector: usize,
    pub x: usize,
    pub y: f64,
    pub height: f64,
    pub description: String,
}

/// One detector's events in the whole day.
pub struct Total {
    pub detector: usize,
    pub reason: Reason,
    pub events: usize,
}

/// A day of stacked columns.
pub struct Chart {
    pub bars: Vec<Bar>,
    /// Only the detectors that have silenced something.
    pub totals: Vec<Total>,
    pub events: usize,
    /// The number of events in the busiest hour.
    pub peak: usize,
    /// The times of day under the columns, evenly spaced.
    pub labels: Vec<String>,
}

fn time_of_day(ms: i64) -> String {
    timestamp(ms)[11..16].to_owned()
}

impl Chart {
    /// Lays out the hours, oldest first.
    pub fn of(hours: &[HourTotals]) -> Self {
        let sum = |hour: &HourTotals| hour.by_detector.iter().sum::<usize>();
        let peak = hours.iter().map(sum).max().unwrap_or_default();
        let room = HEIGHT - MIN_BAR_HEIGHT * Reason::ALL.len() as f64;
        let mut bars = Vec::new();
        for (column, hour) in hours.iter().enumerate() {
            let mut y = HEIGHT;
            for (detector, reason) in Reason::ALL.into_iter().enumerate() {
                let events = hour.by_detector[detector];
                if events == 0 {
                    continue;
                }
                let height = MIN_BAR_HEIGHT.max(room * events as f64 / peak as f64);
                y -= height;
                let time = time_of_day(hour.start);
                bars.push(Bar {
                    detector,
                    x: column * HOUR_WIDTH + 1,
                    y,
                    height,
                    description: format!("{time}, {}: {events}", reason.label()),
                });
            }
        }
        let total = |(detector, reason): (usize, Reason)| Total {
            detector,
            reason,
            events: hours.iter().map(|hour| hour.by_detector[detector]).sum(),
        };
        let totals = Reason::ALL.into_iter().enumerate().map(total);
        let labelled = hours.iter().step_by(HOURS_A_LABEL);
        Self {
            bars,
            totals: totals.filter(|total| total.events > 0).collect(),
            events: hours.iter().map(sum).sum(),
            peak,
            labels: labelled.map(|hour| time_of_day(hour.start)).collect(),
        }
    }
}
