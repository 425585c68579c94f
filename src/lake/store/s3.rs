//! The client of an S3 bucket. Credentials come from the environment, never from the address.

use std::sync::Arc;
use std::time::Duration;

use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey};
use object_store::{ObjectStore, RetryConfig};
use url::Url;

use crate::base::error::{Error, Result};

/// The settings that each name a source of credentials.
const CREDENTIAL_SOURCES: [AmazonS3ConfigKey; 5] = [
    AmazonS3ConfigKey::AccessKeyId,
    AmazonS3ConfigKey::WebIdentityTokenFile,
    AmazonS3ConfigKey::ContainerCredentialsRelativeUri,
    AmazonS3ConfigKey::ContainerCredentialsFullUri,
    AmazonS3ConfigKey::MetadataEndpoint,
];

pub(super) fn bucket(url: &Url) -> Result<Arc<dyn ObjectStore>> {
    if !url.username().is_empty() || url.password().is_some() || url.query().is_some() {
        return Err(Error::usage(
            "an s3:// address takes no credentials; set AWS_ACCESS_KEY_ID and \
             AWS_SECRET_ACCESS_KEY",
        ));
    }

    let builder = AmazonS3Builder::from_env().with_bucket_name(url.host_str().unwrap_or_default());
    let setting = |key: AmazonS3ConfigKey| builder.get_config_value(&key);

    // Left alone, the client would spend minutes asking for an instance's role that most machines
    // lack.
    let anonymous = setting(AmazonS3ConfigKey::SkipSignature).as_deref() == Some("true");
    let has_credentials = CREDENTIAL_SOURCES.into_iter().any(|key| setting(key).is_some());
    if !anonymous && !has_credentials {
        return Err(Error::usage(format!(
            "{url}: no S3 credentials; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
        )));
    }

    let endpoint = setting(AmazonS3ConfigKey::Endpoint);
    let plain_http = endpoint.is_some_and(|endpoint| endpoint.starts_with("http://"));
    let retry = RetryConfig {
        max_retries: 8,
        retry_timeout: Duration::from_secs(60),
        ..RetryConfig::default()
    };
    Ok(Arc::new(builder.with_allow_http(plain_http).with_retry(retry).build()?))
}
