//! Puts Synapse's sync tokens in order.

use serde::{Deserialize, Serialize};

/// Where a sync token stands in the streams that make up a room's entry. A later token never has a
/// lower position.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SyncPosition {
    /// It is compared first, because it is the stream that the sidecar can move on.
    account_data: u64,
    events: u64,
    receipts: u64,
}

impl SyncPosition {
    /// Reads a token of `/sync`, or a `pos` of sliding sync. A part that is missing counts as zero,
    /// as it does for Synapse, and so does one that is no number.
    pub fn of(token: &str) -> Self {
        let streams = token.rsplit('/').next().unwrap_or_default();
        let stream = |index| streams.split('_').nth(index).and_then(number).unwrap_or(0);
        Self {
            account_data: stream(4),
            events: stream(0),
            receipts: stream(3),
        }
    }

    /// Whether anyone's account data was written between the two positions.
    pub fn has_newer_account_data_than(self, earlier: Self) -> bool {
        self.account_data > earlier.account_data
    }
}

/// Reads `12`, `s12`, `t3-12`, or `m12~1.14`, in which 12 is what all writers have reached.
fn number(part: &str) -> Option<u64> {
    let shared = part.split('~').next()?;
    let stream = shared.rsplit('-').next()?;
    stream.trim_start_matches(['s', 'm']).parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tokens_of_every_form_are_put_in_order() {
        let tokens = [
            "nonsense",
            "s9",
            "s9_7_7_1_2_1_1_1_0_1",
            "m10~2.14_0_0_1_2_1_1_1_0_1",
            "t3-11_0_0_1_2_1_1_1_0_1",
            "s11_0_0_m2~1.5_2_1_1_1_0_1",
            "77/s11_0_0_2_10_1_1_1_0_1",
        ];
        for pair in tokens.windows(2) {
            assert!(
                SyncPosition::of(pair[0]) < SyncPosition::of(pair[1]),
                "{pair:?}"
            );
        }
    }
}
