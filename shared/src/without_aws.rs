//! The refusal of a build without the feature `aws`. Pure.

/// `what` is the flag or the value that needs it.
pub fn needs_aws(what: &str) -> anyhow::Error {
    crate::usage!(
        "{what} needs AWS, which this build of freshet leaves out; install it again without \
         --no-default-features"
    )
}
