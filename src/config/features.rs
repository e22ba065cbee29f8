//! The features' parts of the configuration. Each feature defines and reads its own.

use std::{any::Any, fmt::Debug, sync::Arc};

use super::reader::Section;

/// Reads one feature's tables from the top of the file, and adds its settings.
pub type SettingsReader = fn(&Section, &mut FeatureSettings);

trait AnySettings: Any + Debug + Send + Sync {}
impl<T: Any + Debug + Send + Sync> AnySettings for T {}

/// Each feature's settings, found by their type.
#[derive(Debug, Default)]
pub struct FeatureSettings(Vec<Arc<dyn AnySettings>>);

impl FeatureSettings {
    /// Adds one feature's settings.
    pub fn add(&mut self, settings: impl Any + Debug + Send + Sync) {
        self.0.push(Arc::new(settings));
    }

    /// The settings of this type, which a feature's `read_settings` must have added.
    pub fn get<S: Any + Send + Sync>(&self) -> Arc<S> {
        let found = self
            .0
            .iter()
            .find(|settings| (&***settings as &dyn Any).is::<S>());
        let found = found.and_then(|settings| {
            (settings.clone() as Arc<dyn Any + Send + Sync>)
                .downcast()
                .ok()
        });
        found.expect("the feature has read its settings")
    }
}
