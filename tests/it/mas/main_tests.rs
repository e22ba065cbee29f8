//! The main test of each feature, run again under MAS.

macro_rules! run_again {
    ($($module:path => $test:ident,)*) => {$(
        #[test]
        fn $test() {
            use $module as tests;
            crate::harness::run_under_mas(tests::$test);
        }
    )*};
}

run_again! {
    crate::notice_rooms => only_admins_and_listed_senders_create_notices_and_only_as_the_proposal_allows,
    crate::notice_leaving => the_rule_holds_from_the_instant_that_it_changes,
    crate::notice_forgery => a_genuine_notice_shows_its_type_on_every_route,
    crate::notice_sending => a_notice_is_sent_answered_listed_shown_and_released,
    crate::notice_sending::arriving => a_notice_opens_by_itself_tagged_unread_and_with_a_push,
    crate::notice_sending::arriving => a_suspended_user_is_reached_or_the_command_says_why_not,
    crate::notice_sending::arriving => the_service_account_cannot_be_ignored_and_others_can,
    crate::notice_sending::answering => an_appeal_brings_in_the_moderators_who_reply_and_release,
    crate::blocking => everything_that_creates_or_shows_is_refused_until_the_unblock,
    crate::blocking => no_new_event_reaches_a_client_and_the_gap_is_filled_afterwards,
    crate::deletion => a_deletion_removes_users_and_aliases_and_leaves_the_block_as_it_was,
    crate::suppression => the_marker_is_on_every_route_and_only_past_the_limit,
    crate::suppression => counts_leave_suppressed_events_out_for_each_thread_and_reach_zero,
    crate::push_relay => a_federated_wave_of_mixed_spam_gives_no_push_and_no_count,
    crate::policy => a_rule_silences_a_sender_and_bans_nobody,
    crate::reports => a_report_to_the_servers_moderators_is_answered_and_outlasts_the_reported_room,
    crate::reports::whole_case => a_case_goes_from_a_report_through_an_appeal_to_the_reporter_being_told,
}
