//! Terms snapshots and settings files in S3. It touches nothing else.

use anyhow::{Context, Result};
use async_trait::async_trait;
use aws_sdk_s3::Client;

use super::{config, failure};
use crate::settings::{self, Settings};
use crate::transport::ObjectStore;
use crate::{refused, terms, usage};

/// The stack's bucket, as the store of terms lists.
pub struct S3Store {
    /// The bucket's name.
    pub bucket: String,
}

#[async_trait]
impl ObjectStore for S3Store {
    async fn get(&self, key: &str) -> Result<Option<Vec<u8>>> {
        // A canonical list can be longer than its source, as when Windows-1252 becomes UTF-8.
        read(&self.bucket, key, 4 * terms::MAX_BYTES).await
    }

    async fn put(&self, key: &str, bytes: Vec<u8>) -> Result<()> {
        let request = client()
            .await
            .put_object()
            .bucket(&self.bucket)
            .key(key)
            .body(bytes.into());
        request.send().await.map(drop).map_err(failure)
    }
}

async fn client() -> Client {
    let config = config().await;
    // An emulator's host has no subdomain for each bucket.
    let has_own_endpoint = config.endpoint_url().is_some();
    let builder = aws_sdk_s3::config::Builder::from(config).force_path_style(has_own_endpoint);
    Client::from_conf(builder.build())
}

/// The object, cut off once it is longer than `limit`.
async fn read(bucket: &str, key: &str, limit: usize) -> Result<Option<Vec<u8>>> {
    let mut object = match client()
        .await
        .get_object()
        .bucket(bucket)
        .key(key)
        .send()
        .await
    {
        Err(error)
            if error
                .as_service_error()
                .is_some_and(|error| error.is_no_such_key()) =>
        {
            return Ok(None);
        }
        // S3 tells only a caller who may list the bucket that an object is missing.
        Err(error)
            if error
                .raw_response()
                .is_some_and(|response| response.status().as_u16() == 403) =>
        {
            return Err(failure(error).context(format!(
                "cannot read s3://{bucket}/{key}: either it does not exist, or this role lacks \
                 s3:GetObject on it; without s3:ListBucket, S3 answers 403 for both"
            )));
        }
        other => other
            .map_err(failure)
            .with_context(|| format!("cannot read s3://{bucket}/{key}"))?,
    };
    let mut bytes = Vec::new();
    while bytes.len() <= limit
        && let Some(chunk) = object.body.try_next().await?
    {
        bytes.extend_from_slice(&chunk);
    }
    Ok(Some(bytes))
}

/// Reads `s3://bucket/key`, cut off once it is longer than `limit`. A missing object is an error.
pub async fn read_uri(uri: &str, limit: usize) -> Result<Vec<u8>> {
    let parts = uri
        .strip_prefix("s3://")
        .and_then(|rest| rest.split_once('/'));
    let (bucket, key) =
        parts.ok_or_else(|| usage!("{uri:?} names no object; write it like s3://bucket/key"))?;
    read(bucket, key, limit)
        .await?
        .ok_or_else(|| refused!("{uri} does not exist; upload it, or name another object"))
}

/// A settings file and the definition files beside it. Without one, the preset.
pub async fn read_settings(uri: Option<&str>) -> Result<Settings> {
    let Some(uri) = uri else {
        return Settings::parse(b"");
    };
    let mut settings = Settings::parse(&read_settings_file(uri).await?)?;
    let folder = uri.rsplit_once('/').map_or(uri, |(folder, _)| folder);
    for index in settings
        .collections
        .values_mut()
        .map(|collection| &mut collection.index)
    {
        if let Some(path) = &index.definition {
            index.define(read_settings_file(&format!("{folder}/{path}")).await)?;
        }
    }
    Ok(settings)
}

async fn read_settings_file(uri: &str) -> Result<Vec<u8>> {
    let bytes = read_uri(uri, settings::MAX_FILE_BYTES).await?;
    settings::check_file_size(bytes).map_err(|error| usage!("{uri}: {error}"))
}
