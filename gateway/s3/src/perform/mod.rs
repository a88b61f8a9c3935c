//! The operations, one module for each family, and the dispatch to them.

pub mod acl;
pub mod attributes;
pub mod bucket_encryption;
pub mod buckets;
pub mod completion;
pub mod copy;
pub mod cors;
pub mod creation;
pub mod delete;
pub mod draft;
pub mod encryption;
pub mod form;
pub mod form_policy;
pub mod grants;
pub mod lifecycle;
pub mod listing;
pub mod lock;
pub mod multipart;
pub mod notifications;
pub mod off;
pub mod owners;
pub mod policies;
pub mod read;
pub mod replication;
pub mod tagging;
pub mod website;
pub mod write;

use futures::future::BoxFuture;

use crate::authorise::request::Request;
use crate::route::operation::Operation;
use crate::wire::body::payload::Payload;
use crate::wire::error::Result;
use crate::wire::reply::Reply;

/// Each operation is boxed by itself, so that a request carries only the state of its own.
pub fn perform<'a>(request: &'a Request<'a>, payload: &'a mut Payload) -> BoxFuture<'a, Result<Reply>> {
    use Operation::*;
    match request.operation {
        GetObject | HeadObject => Box::pin(read::get(request)),
        GetObjectAttributes => Box::pin(attributes::get(request)),
        PutObject => Box::pin(write::put(request, payload)),
        PostObject => Box::pin(form::post(request, payload)),
        CopyObject => Box::pin(copy::object(request)),
        DeleteObject => Box::pin(delete::one(request)),
        DeleteObjects => Box::pin(delete::batch(request, payload)),

        CreateMultipartUpload => Box::pin(multipart::create(request)),
        UploadPart => Box::pin(multipart::put_part(request, payload)),
        UploadPartCopy => Box::pin(copy::part(request)),
        ListParts => Box::pin(multipart::list_parts(request)),
        CompleteMultipartUpload => Box::pin(completion::complete(request, payload)),
        AbortMultipartUpload => Box::pin(multipart::abort(request)),

        ListObjects => Box::pin(listing::objects(request)),
        ListObjectsV2 => Box::pin(listing::objects_v2(request)),
        ListObjectVersions => Box::pin(listing::versions(request)),
        ListMultipartUploads => Box::pin(listing::uploads(request)),

        ListBuckets => Box::pin(buckets::list(request)),
        CreateBucket => Box::pin(creation::create(request, payload)),
        HeadBucket => Box::pin(buckets::head(request)),
        DeleteBucket => Box::pin(buckets::delete(request)),
        GetBucketLocation => Box::pin(buckets::location(request)),
        GetBucketVersioning => Box::pin(buckets::get_versioning(request)),
        PutBucketVersioning => Box::pin(buckets::put_versioning(request, payload)),

        GetBucketAcl => Box::pin(acl::get_for_bucket(request)),
        PutBucketAcl => Box::pin(acl::put_for_bucket(request, payload)),
        GetObjectAcl => Box::pin(acl::get_for_object(request)),
        PutObjectAcl => Box::pin(acl::put_for_object(request, payload)),
        GetBucketOwnershipControls => Box::pin(acl::get_ownership(request)),
        PutBucketOwnershipControls => Box::pin(acl::put_ownership(request, payload)),
        DeleteBucketOwnershipControls => Box::pin(acl::delete_ownership(request)),

        GetBucketPolicy => Box::pin(policies::get(request)),
        PutBucketPolicy => Box::pin(policies::put(request, payload)),
        DeleteBucketPolicy => Box::pin(policies::delete(request)),
        GetBucketPolicyStatus => Box::pin(policies::status(request)),
        GetPublicAccessBlock => Box::pin(policies::get_block(request)),
        PutPublicAccessBlock => Box::pin(policies::put_block(request, payload)),
        DeletePublicAccessBlock => Box::pin(policies::delete_block(request)),

        GetBucketTagging => Box::pin(tagging::get_for_bucket(request)),
        PutBucketTagging => Box::pin(tagging::put_for_bucket(request, payload)),
        DeleteBucketTagging => Box::pin(tagging::delete_for_bucket(request)),
        GetObjectTagging => Box::pin(tagging::get_for_object(request)),
        PutObjectTagging => Box::pin(tagging::put_for_object(request, payload)),
        DeleteObjectTagging => Box::pin(tagging::delete_for_object(request)),

        GetObjectLockConfiguration => Box::pin(lock::get_configuration(request)),
        PutObjectLockConfiguration => Box::pin(lock::put_configuration(request, payload)),
        GetObjectRetention => Box::pin(lock::get_retention(request)),
        PutObjectRetention => Box::pin(lock::put_retention(request, payload)),
        GetObjectLegalHold => Box::pin(lock::get_legal_hold(request)),
        PutObjectLegalHold => Box::pin(lock::put_legal_hold(request, payload)),

        GetBucketCors => Box::pin(cors::get(request)),
        PutBucketCors => Box::pin(cors::put(request, payload)),
        DeleteBucketCors => Box::pin(cors::delete(request)),

        GetBucketEncryption => Box::pin(bucket_encryption::get(request)),
        PutBucketEncryption => Box::pin(bucket_encryption::put(request, payload)),
        DeleteBucketEncryption => Box::pin(bucket_encryption::delete(request)),

        GetBucketLifecycleConfiguration => Box::pin(lifecycle::get(request)),
        PutBucketLifecycleConfiguration => Box::pin(lifecycle::put(request, payload)),
        DeleteBucketLifecycle => Box::pin(lifecycle::delete(request)),

        GetBucketNotificationConfiguration => Box::pin(notifications::get(request)),
        PutBucketNotificationConfiguration => Box::pin(notifications::put(request, payload)),

        GetBucketReplication => Box::pin(replication::get(request)),
        PutBucketReplication => Box::pin(replication::put(request, payload)),
        DeleteBucketReplication => Box::pin(replication::delete(request)),

        GetBucketWebsite => Box::pin(website::get(request)),
        PutBucketWebsite => Box::pin(website::put(request, payload)),
        DeleteBucketWebsite => Box::pin(website::delete(request)),

        GetObjectAnnotation | ListObjectAnnotations => Box::pin(off::annotations(request)),
        _ => Box::pin(off::setting(request, payload)),
    }
}
