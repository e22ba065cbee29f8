//! The first page: open reports by subject, answers to notices that wait for a reply, and the
//! policy lists that need an admin.

use askama::Template;

use super::evidence::Reported;
use crate::{
    console::{
        access::Person,
        frame::{Frame, Pager},
        text::{Plural, Text, Time},
        visit::Visit,
    },
    matrix::Result,
    notices::{Notice, Notices, Selection},
    policy::{Alert, Policy},
    reports::{Group, Reports},
    store::Count,
    wire::Response,
};

#[derive(Template)]
#[template(path = "inbox.html")]
struct InboxPage<'a> {
    frame: Frame<'a>,
    alerts: Vec<Alert>,
    reports_are_on: bool,
    groups: Vec<Group>,
    group_count: Count,
    group_pager: Pager,
    appeals: Vec<Notice>,
    appeal_count: Count,
    appeal_pager: Pager,
}

/// `GET /`.
pub async fn show(visit: &Visit, person: &Person) -> Result<Response> {
    let reports = visit.app.features.get::<Reports>();
    let notices = visit.app.features.get::<Notices>();
    let (after, appeals_after) = (visit.optional("after")?, visit.optional("appeals_after")?);
    let hidden = person.hidden_subject();
    let ((groups, group_count), mut appeals, appeal_count) = tokio::try_join!(
        reports.inbox(hidden, after.as_ref()),
        notices.page(Selection::Waiting, appeals_after.as_ref()),
        notices.count_waiting(),
    )?;
    if hidden.is_some() {
        let is_for_another = |notice: &Notice| notice.record.recipient.as_deref() != hidden;
        appeals.items.retain(is_for_another);
    }
    let mut alerts = Vec::new();
    if person.is_admin() {
        alerts = visit.app.features.get::<Policy>().alerts();
    }
    let frame = Frame::new(visit, person);
    frame.render(&InboxPage {
        frame,
        alerts,
        reports_are_on: reports.is_on(),
        groups: groups.items,
        group_count,
        group_pager: frame.pager("after", groups.next),
        appeals: appeals.items,
        appeal_count,
        appeal_pager: frame.pager("appeals_after", appeals.next),
    })
}
