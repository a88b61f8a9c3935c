//! The table of operations, and the choice of one for a request.

use http::Method;

use super::error::{Result, refusal};
use super::head::Head;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    Service,
    Bucket,
    Object,
}

/// One row of the table. The first row whose method, target and selector fit a request wins.
#[derive(Debug)]
pub struct Route {
    pub operation: Operation,
    pub name: &'static str,
    pub method: Method,
    pub target: Target,
    /// The query parameter that picks this row, if any.
    pub selector: &'static str,
    /// The other query parameters that the operation reads.
    pub parameters: &'static [&'static str],
}

macro_rules! operations {
    ($($name:ident: $method:ident $target:ident $selector:literal $parameters:expr;)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Operation { $($name),* }

        static ROUTES: &[Route] = &[$(Route {
            operation: Operation::$name,
            name: stringify!($name),
            method: Method::$method,
            target: Target::$target,
            selector: $selector,
            parameters: &$parameters,
        }),*];
    };
}

operations! {
    GetObjectAcl: GET Object "acl" ["versionId"];
    GetObjectAttributes: GET Object "attributes" ["versionId"];
    GetObjectLegalHold: GET Object "legal-hold" ["versionId"];
    GetObjectRetention: GET Object "retention" ["versionId"];
    GetObjectTagging: GET Object "tagging" ["versionId"];
    ListParts: GET Object "uploadId" ["max-parts", "part-number-marker", "encoding-type"];
    GetObject: GET Object "" READ;
    HeadObject: HEAD Object "" READ;
    PutObjectAcl: PUT Object "acl" ["versionId"];
    PutObjectLegalHold: PUT Object "legal-hold" ["versionId"];
    PutObjectRetention: PUT Object "retention" ["versionId"];
    PutObjectTagging: PUT Object "tagging" ["versionId"];
    UploadPartCopy: PUT Object "uploadId" ["partNumber"];
    UploadPart: PUT Object "uploadId" ["partNumber"];
    CopyObject: PUT Object "" [];
    PutObject: PUT Object "" [];
    CreateMultipartUpload: POST Object "uploads" [];
    CompleteMultipartUpload: POST Object "uploadId" [];
    AbortMultipartUpload: DELETE Object "uploadId" [];
    DeleteObjectTagging: DELETE Object "tagging" ["versionId"];
    DeleteObject: DELETE Object "" ["versionId"];

    GetBucketAcl: GET Bucket "acl" [];
    GetBucketCors: GET Bucket "cors" [];
    GetBucketEncryption: GET Bucket "encryption" [];
    GetBucketLifecycleConfiguration: GET Bucket "lifecycle" [];
    GetBucketLocation: GET Bucket "location" [];
    GetBucketOwnershipControls: GET Bucket "ownershipControls" [];
    GetBucketPolicy: GET Bucket "policy" [];
    GetBucketPolicyStatus: GET Bucket "policyStatus" [];
    GetBucketTagging: GET Bucket "tagging" [];
    GetBucketVersioning: GET Bucket "versioning" [];
    GetObjectLockConfiguration: GET Bucket "object-lock" [];
    GetPublicAccessBlock: GET Bucket "publicAccessBlock" [];
    ListMultipartUploads: GET Bucket "uploads"
        ["prefix", "delimiter", "encoding-type", "max-uploads", "key-marker", "upload-id-marker"];
    ListObjectVersions: GET Bucket "versions"
        ["prefix", "delimiter", "encoding-type", "max-keys", "key-marker", "version-id-marker"];
    ListObjectsV2: GET Bucket "list-type"
        ["prefix", "delimiter", "encoding-type", "max-keys", "continuation-token", "start-after", "fetch-owner"];
    ListObjects: GET Bucket "" ["prefix", "delimiter", "encoding-type", "max-keys", "marker"];
    HeadBucket: HEAD Bucket "" [];
    PutBucketAcl: PUT Bucket "acl" [];
    PutBucketCors: PUT Bucket "cors" [];
    PutBucketEncryption: PUT Bucket "encryption" [];
    PutBucketLifecycleConfiguration: PUT Bucket "lifecycle" [];
    PutBucketOwnershipControls: PUT Bucket "ownershipControls" [];
    PutBucketPolicy: PUT Bucket "policy" [];
    PutBucketTagging: PUT Bucket "tagging" [];
    PutBucketVersioning: PUT Bucket "versioning" [];
    PutObjectLockConfiguration: PUT Bucket "object-lock" [];
    PutPublicAccessBlock: PUT Bucket "publicAccessBlock" [];
    CreateBucket: PUT Bucket "" [];
    DeleteObjects: POST Bucket "delete" [];
    PostObject: POST Bucket "" [];
    DeleteBucketCors: DELETE Bucket "cors" [];
    DeleteBucketEncryption: DELETE Bucket "encryption" [];
    DeleteBucketLifecycle: DELETE Bucket "lifecycle" [];
    DeleteBucketOwnershipControls: DELETE Bucket "ownershipControls" [];
    DeleteBucketPolicy: DELETE Bucket "policy" [];
    DeleteBucketTagging: DELETE Bucket "tagging" [];
    DeletePublicAccessBlock: DELETE Bucket "publicAccessBlock" [];
    DeleteBucket: DELETE Bucket "" [];

    ListBuckets: GET Service "" ["prefix", "max-buckets", "continuation-token", "bucket-region"];
}

/// The row for a request. The caller still has to [`vet`](super::vetting::vet) the request against it, since
/// an unknown sub-resource falls through to a row without a selector.
pub fn route(head: &Head) -> Result<&'static Route> {
    let target = match (head.bucket.is_empty(), head.key.is_empty()) {
        (true, _) => Target::Service,
        (false, true) => Target::Bucket,
        (false, false) => Target::Object,
    };
    let fits = |route: &&Route| {
        route.target == target
            && route.method == head.method
            && (route.selector.is_empty() || head.parameter(route.selector).is_some())
            && (!route.operation.copies() || head.headers.contains_key("x-amz-copy-source"))
    };
    ROUTES.iter().find(fits).ok_or_else(|| match head.query.first() {
        Some((name, _)) if head.method == Method::POST => {
            refusal!(NotImplemented, "The sub-resource {name:?} is not implemented.")
        }
        _ => refusal!(MethodNotAllowed, "{} is not allowed on this resource.", head.method),
    })
}

impl Operation {
    pub fn uploads(self) -> bool {
        matches!(self, Self::PutObject | Self::UploadPart)
    }

    pub fn copies(self) -> bool {
        matches!(self, Self::CopyObject | Self::UploadPartCopy)
    }
}

const READ: [&str; 8] = [
    "versionId",
    "partNumber",
    "response-cache-control",
    "response-content-disposition",
    "response-content-encoding",
    "response-content-language",
    "response-content-type",
    "response-expires",
];
