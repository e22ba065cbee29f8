//! The features as a list: how one is registered, and how the pipeline goes through them.

use std::{any::Any, sync::Arc};

use super::feature::{Concern, Feature};
use crate::{
    config::SettingsReader,
    context::Context,
    endpoint::{Endpoint, Route},
    rewrite::Screen,
    wire::Request,
};

/// All that is known of a feature before it has been made.
pub struct Registration {
    pub read_settings: SettingsReader,
    pub routes: fn() -> &'static [Route],
    search_strings: fn() -> &'static [&'static str],
    make: fn(&Arc<Context>) -> Arc<dyn Feature>,
}

impl Registration {
    /// The entry for a feature in the list in `app.rs`.
    pub const fn of<F: Feature>() -> Self {
        Self {
            read_settings: F::read_settings,
            routes: F::routes,
            search_strings: F::search_strings,
            make: |context| F::new(context),
        }
    }
}

/// The features, in order.
pub struct Features {
    all: Vec<Arc<dyn Feature>>,
    /// The routes that they add.
    pub(super) routes: Vec<&'static Route>,
    /// One search for the `search_strings` of all features.
    pub(super) screen: Screen,
}

/// The features that take part in one request.
#[derive(Clone, Copy, Default)]
pub(super) struct Participants {
    /// Bit n stands for feature n, so that no request allocates for this.
    bits: u32,
    pub must_see_end: bool,
}

impl Participants {
    /// Whether no feature takes part.
    pub fn is_empty(self) -> bool {
        self.bits == 0
    }
}

impl Features {
    /// Makes each feature.
    pub fn new(registrations: &[Registration], context: &Arc<Context>) -> Self {
        assert!(
            registrations.len() <= u32::BITS as usize,
            "`Participants` has too few bits"
        );
        let strings = registrations
            .iter()
            .flat_map(|feature| (feature.search_strings)());
        Self {
            all: registrations
                .iter()
                .map(|feature| (feature.make)(context))
                .collect(),
            routes: registrations
                .iter()
                .flat_map(|feature| (feature.routes)())
                .collect(),
            screen: Screen::new(strings.copied()),
        }
    }

    /// Every feature, in order.
    pub fn iter(&self) -> impl Iterator<Item = &Arc<dyn Feature>> {
        self.all.iter()
    }

    /// The feature of this type, for a command that calls its own functions.
    pub fn get<F: Feature>(&self) -> Arc<F> {
        let mut any = self
            .all
            .iter()
            .map(|feature| feature.clone() as Arc<dyn Any + Send + Sync>);
        any.find_map(|feature| feature.downcast().ok())
            .expect("the feature is in the list")
    }

    /// Asks each feature whether a request concerns it.
    pub(super) fn participants(&self, endpoint: &Endpoint, request: &Request) -> Participants {
        let mut participants = Participants::default();
        for (index, feature) in self.all.iter().enumerate() {
            let concern = feature.concern(endpoint, request);
            participants.bits |= u32::from(concern != Concern::None) << index;
            participants.must_see_end |= concern == Concern::MustSeeEnd;
        }
        participants
    }

    /// The participants, in order.
    pub(super) fn among(
        &self,
        participants: Participants,
    ) -> impl Iterator<Item = &Arc<dyn Feature>> {
        let takes_part = move |index: usize| participants.bits >> index & 1 == 1;
        self.all
            .iter()
            .enumerate()
            .filter_map(move |(index, feature)| takes_part(index).then_some(feature))
    }
}
