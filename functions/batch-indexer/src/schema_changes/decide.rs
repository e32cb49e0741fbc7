//! What a run already does about an outdated index, and what to do next. Pure.

use freshet_shared::ledger::{RequestOutcome, Run, State};
use freshet_shared::source_state::Remedy;

/// Who asked for a refresh.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Requester {
    /// freshet itself, to follow an earlier change.
    Freshet,
    User,
}

/// How far a refresh has come.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Stage {
    RunningToBePromoted,
    RunningToBeHeld,
    /// It has ended, and the index of this name is held.
    Held(String),
}

/// How a refresh's index compares with the source as it is now.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Fit {
    Fits,
    Needs(Remedy),
}

/// The refresh that is running or, if none is, the one whose index is held.
#[derive(Clone)]
pub(super) struct Refresh {
    pub run: Run,
    pub requester: Requester,
    pub stage: Stage,
    pub fit: Fit,
}

/// The collection's runs that could make its index right.
#[derive(Default)]
pub(super) struct Runs {
    pub refresh: Option<Refresh>,
    /// One that is running, and is not a dry run.
    pub reprocess: Option<Run>,
}

/// What has been done about an outdated index.
pub(super) enum Progress {
    Nothing,
    /// This run makes it right, or is a reprocess that has to end first.
    UnderWay(Run),
    /// The user has built an index that fits, and holds it.
    AwaitsPromotion,
    /// This refresh built an index that fits, and did not promote it.
    NotPromoted(Run),
    /// freshet began this refresh, and the source has changed again.
    OwnRefreshIsObsolete(Run),
    /// The user's refresh will not make it right, and only one can run.
    BehindAnotherRefresh(Run),
    /// A refresh would discard the user's held index, which has this name.
    BehindHeldIndex(String),
}

impl Progress {
    /// `remedy` is what the live index needs.
    pub fn of(runs: &Runs, remedy: Remedy) -> Self {
        let of_the_refresh = match &runs.refresh {
            Some(refresh) => refresh.progress(remedy),
            None => Self::Nothing,
        };
        match (of_the_refresh, &runs.reprocess) {
            (Self::Nothing, Some(run)) if remedy != Remedy::Refresh => Self::UnderWay(run.clone()),
            (progress, _) => progress,
        }
    }

    pub fn needs_a_step(&self) -> bool {
        matches!(self, Self::Nothing | Self::OwnRefreshIsObsolete(_))
    }
}

impl Refresh {
    fn progress(&self, remedy: Remedy) -> Progress {
        match &self.stage {
            Stage::Held(index) => self.progress_while_held(remedy, index),
            _ => self.progress_while_running(remedy),
        }
    }

    fn progress_while_running(&self, remedy: Remedy) -> Progress {
        let run = self.run.clone();
        let needs_refresh = remedy == Remedy::Refresh;
        let will_be_promoted = self.stage == Stage::RunningToBePromoted;
        if self.makes_right(remedy) && (needs_refresh || will_be_promoted) {
            return Progress::UnderWay(run);
        }
        match self.requester {
            _ if !needs_refresh => Progress::Nothing,
            Requester::Freshet => Progress::OwnRefreshIsObsolete(run),
            Requester::User => Progress::BehindAnotherRefresh(run),
        }
    }

    fn progress_while_held(&self, remedy: Remedy, index: &str) -> Progress {
        if remedy != Remedy::Refresh && self.requester == Requester::User {
            return Progress::Nothing;
        }
        match (self.makes_right(remedy), self.requester) {
            (true, _) if self.run.state == State::Failed => Progress::NotPromoted(self.run.clone()),
            (true, _) => Progress::AwaitsPromotion,
            (false, Requester::Freshet) => Progress::Nothing,
            (false, Requester::User) => Progress::BehindHeldIndex(index.to_owned()),
        }
    }

    /// Where a refresh is needed, an index will do that needs no more than a reprocess afterwards.
    fn makes_right(&self, remedy: Remedy) -> bool {
        match self.fit {
            Fit::Fits => true,
            // Its rows were counted before that change, so its size says nothing now.
            Fit::Needs(_) if self.run.state == State::Failed => false,
            Fit::Needs(left) => left < Remedy::Refresh && remedy == Remedy::Refresh,
        }
    }
}

/// What could keep a run from being asked for.
#[derive(Default)]
pub(super) struct Obstacles {
    /// Another process has written this index under other settings since this one read its own.
    pub index_under_newer_settings: Option<String>,
    /// A refresh or a reprocess has ended since the source was compared.
    pub has_a_run_ended: bool,
    /// What became of a request of the same name.
    pub earlier_outcome: Option<RequestOutcome>,
    /// The summary of that request's run, if it failed.
    pub earlier_failure: Option<String>,
}

/// What this round does.
pub(super) enum Decision {
    WaitFor(Run),
    /// The user promotes the held index.
    LeaveToUser,
    /// A refresh would discard the user's held index.
    RefuseToDiscard,
    /// Its index may pass the size checks by now.
    TryToPromote(Run),
    RefuseToUndoSettings {
        index: String,
    },
    /// The facts are out of date.
    LookAgain,
    ReportEarlierFailure {
        cause: String,
    },
    AskForRun {
        cancelling: Option<Run>,
    },
}

pub(super) fn decide(progress: &Progress, obstacles: Obstacles) -> Decision {
    let cancelling = match progress {
        Progress::UnderWay(run) | Progress::BehindAnotherRefresh(run) => {
            return Decision::WaitFor(run.clone());
        }
        Progress::AwaitsPromotion => return Decision::LeaveToUser,
        Progress::BehindHeldIndex(_) => return Decision::RefuseToDiscard,
        Progress::NotPromoted(run) => return Decision::TryToPromote(run.clone()),
        Progress::OwnRefreshIsObsolete(run) => Some(run.clone()),
        Progress::Nothing => None,
    };
    if let Some(index) = obstacles.index_under_newer_settings {
        return Decision::RefuseToUndoSettings { index };
    }
    if obstacles.has_a_run_ended {
        return Decision::LookAgain;
    }
    match (obstacles.earlier_outcome, obstacles.earlier_failure) {
        (None, _) => Decision::AskForRun { cancelling },
        (Some(RequestOutcome::WrongUsage(cause) | RequestOutcome::Refused(cause)), _)
        | (Some(_), Some(cause)) => Decision::ReportEarlierFailure { cause },
        (Some(_), None) => Decision::LookAgain,
    }
}

#[cfg(test)]
mod tests {
    use freshet_shared::message::RunKind;

    use super::Fit::{Fits, Needs};
    use super::Requester::{Freshet, User};
    use super::*;

    const IN_PLACE: Remedy = Remedy::Reprocess;
    const NEW_INDEX: Remedy = Remedy::Refresh;

    fn run(kind: RunKind, state: State) -> Run {
        Run {
            id: 1,
            collection: "c".into(),
            kind,
            state,
            phase: "load".into(),
            params: serde_json::Value::Null,
            dry_run: false,
            index_id: None,
            report: None,
            started_at: Default::default(),
            phase_started_at: Default::default(),
            ended_at: None,
        }
    }

    fn refresh(stage: &str, requester: Requester, fit: Fit) -> Refresh {
        let (stage, state) = match stage {
            "running" => (Stage::RunningToBePromoted, State::Running),
            "running with --hold" => (Stage::RunningToBeHeld, State::Running),
            "held" => (Stage::Held("c-2".into()), State::Held),
            "too small" => (Stage::Held("c-2".into()), State::Failed),
            other => panic!("{other}"),
        };
        let run = run(RunKind::Refresh, state);
        Refresh {
            run,
            requester,
            stage,
            fit,
        }
    }

    fn words(decision: Decision) -> String {
        match decision {
            Decision::WaitFor(run) => format!("wait for the {}", run.kind.name()),
            Decision::LeaveToUser => "leave".into(),
            Decision::RefuseToDiscard => "refuse".into(),
            Decision::TryToPromote(_) => "promote".into(),
            Decision::RefuseToUndoSettings { index } => format!("keep {index}"),
            Decision::LookAgain => "look again".into(),
            Decision::ReportEarlierFailure { cause } => cause,
            Decision::AskForRun { cancelling: None } => "ask".into(),
            Decision::AskForRun { .. } => "cancel and ask".into(),
        }
    }

    fn decided(runs: &Runs, remedy: Remedy) -> String {
        words(decide(&Progress::of(runs, remedy), Obstacles::default()))
    }

    #[test]
    fn a_refresh_is_awaited_replaced_or_left_by_whose_it_is_and_how_it_fits() {
        let wait = "wait for the refresh";
        #[rustfmt::skip]
        let cases = [
            (NEW_INDEX, "running",             User,    Fits,             wait),
            (NEW_INDEX, "running",             User,    Needs(NEW_INDEX), wait),
            (NEW_INDEX, "running",             Freshet, Needs(IN_PLACE),  wait),
            (NEW_INDEX, "running",             Freshet, Needs(NEW_INDEX), "cancel and ask"),
            (NEW_INDEX, "running with --hold", User,    Fits,             wait),
            (NEW_INDEX, "held",                User,    Fits,             "leave"),
            (NEW_INDEX, "held",                User,    Needs(IN_PLACE),  "leave"),
            (NEW_INDEX, "held",                User,    Needs(NEW_INDEX), "refuse"),
            (NEW_INDEX, "too small",           Freshet, Fits,             "promote"),
            (NEW_INDEX, "too small",           Freshet, Needs(IN_PLACE),  "ask"),
            (NEW_INDEX, "too small",           User,    Needs(IN_PLACE),  "refuse"),
            (IN_PLACE,  "running",             User,    Fits,             wait),
            (IN_PLACE,  "running",             User,    Needs(IN_PLACE),  "ask"),
            (IN_PLACE,  "running",             Freshet, Needs(IN_PLACE),  "ask"),
            (IN_PLACE,  "running with --hold", User,    Fits,             "ask"),
            (IN_PLACE,  "held",                User,    Fits,             "ask"),
            (IN_PLACE,  "too small",           Freshet, Fits,             "promote"),
            (IN_PLACE,  "too small",           Freshet, Needs(IN_PLACE),  "ask"),
        ];
        for case @ (remedy, stage, requester, fit, expected) in cases {
            let runs = Runs {
                refresh: Some(refresh(stage, requester, fit)),
                reprocess: None,
            };
            assert_eq!(decided(&runs, remedy), expected, "{case:?}");
        }
    }

    #[test]
    fn a_running_reprocess_holds_up_only_another_reprocess() {
        assert_eq!(decided(&Runs::default(), IN_PLACE), "ask");
        let mut runs = Runs {
            refresh: None,
            reprocess: Some(run(RunKind::Reprocess, State::Running)),
        };
        assert_eq!(decided(&runs, IN_PLACE), "wait for the reprocess");
        assert_eq!(decided(&runs, NEW_INDEX), "ask");
        runs.refresh = Some(refresh("running", User, Fits));
        assert_eq!(decided(&runs, IN_PLACE), "wait for the refresh");
    }

    #[test]
    fn an_obstacle_keeps_a_run_from_being_asked_for_or_cancelled() {
        use RequestOutcome::{NoRunNeeded, Refused, WrongUsage};
        let a_run = || Some(RequestOutcome::Run(1));
        #[rustfmt::skip]
        let cases = [
            (Some("c-1"), true,  None,                             None,           "keep c-1"),
            (None,        true,  Some(Refused("full".into())),     None,           "look again"),
            (None,        false, Some(Refused("full".into())),     None,           "full"),
            (None,        false, Some(WrongUsage("no key".into())), None,          "no key"),
            (None,        false, Some(NoRunNeeded),                None,           "look again"),
            (None,        false, a_run(),                          None,           "look again"),
            (None,        false, a_run(),                          Some("failed"), "failed"),
            (None,        false, None,                             None,           "cancel and ask"),
        ];
        let progress = Progress::OwnRefreshIsObsolete(run(RunKind::Refresh, State::Running));
        for (index, has_a_run_ended, earlier_outcome, failure, expected) in cases {
            let obstacles = Obstacles {
                index_under_newer_settings: index.map(String::from),
                has_a_run_ended,
                earlier_outcome,
                earlier_failure: failure.map(String::from),
            };
            assert_eq!(words(decide(&progress, obstacles)), expected);
        }
    }
}
