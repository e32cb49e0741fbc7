//! Starts the slack-notifier in Lambda. It only wires the library to the runtime.

fn main() -> anyhow::Result<()> {
    freshet_shared::lambda::serve(&slack_notifier::SlackNotifier)
}
