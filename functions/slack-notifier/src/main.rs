fn main() -> anyhow::Result<()> {
    freshet_shared::lambda::serve(&slack_notifier::SlackNotifier)
}
