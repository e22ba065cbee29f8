//! Reports in pages, newest first. These come from the store's lists alone, so that their cost does
//! not grow with the number of reports. The caller decides who may ask.

use super::{Entry, Report, Reports};
use crate::{
    matrix::Result,
    store::{Count, Cursor, List, Page},
};

/// The open reports about one subject.
pub struct Group {
    pub subject: String,
    /// How many there are.
    pub open: usize,
    /// When the first of them was made.
    pub oldest_at: i64,
    pub newest: Entry,
}

/// Which reports a page shows.
#[derive(Default)]
pub struct Filter<'a> {
    /// Only those whose `Report::subject` this is.
    pub about: Option<&'a str>,
    /// Together with `about`, this gives the reports of one `Group`.
    pub only_open: bool,
    /// A moderator must not learn who has reported them, so reports against them can be left out.
    pub hide_about: Option<&'a str>,
}

impl Reports {
    /// The subjects that have open reports, by their newest, and how many there are. Reports by
    /// shadow-banned users are left out, as are those against `hide_about`.
    pub async fn inbox(
        &self,
        hide_about: Option<&str>,
        after: Option<&Cursor>,
    ) -> Result<(Page<Group>, Count)> {
        let (store, except) = (&self.context.store, hide_about.unwrap_or_default());
        let (mut page, count) = tokio::try_join!(
            store.overviews::<Report>(List::Inbox, except, after),
            store.count_overviews(List::Inbox, except)
        )?;
        let listed = page.items.len();
        page.items
            .retain(|overview| !overview.newest.is_against(except));
        let count = count.without(listed - page.items.len());
        let page = page.map(|overview| Group {
            subject: overview.newest.subject().to_owned(),
            open: overview.size,
            oldest_at: overview.oldest_at,
            newest: Entry {
                id: overview.newest_key,
                report: overview.newest,
            },
        });
        Ok((page, count))
    }

    /// One page of reports. It is shorter where some are hidden.
    pub async fn page(&self, filter: &Filter<'_>, after: Option<&Cursor>) -> Result<Page<Entry>> {
        let about = filter.about.unwrap_or_default();
        if filter.hide_about == Some(about) {
            // Even a link to a next page would tell how many there are.
            return Ok(Page {
                items: Vec::new(),
                next: None,
            });
        }
        let list = match about {
            _ if !filter.only_open => List::Reports,
            "" => List::OpenReports,
            _ => List::Inbox,
        };
        let page = self.context.store.list_page(list, about, after).await?;
        let mut page = page.map(|(id, report)| Entry { id, report });
        page.items.retain(|entry| {
            !filter
                .hide_about
                .is_some_and(|it| entry.report.is_against(it))
        });
        Ok(page)
    }
}
