//! Every operation of S3: how a request picks it, and the action that a caller must be allowed.

use http::Method;

use crate::policy::action::Action;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    Service,
    Bucket,
    Object,
}

/// One row of the table.
#[derive(Debug)]
pub struct Route {
    pub operation: Operation,
    pub name: &'static str,
    pub method: Method,
    pub target: Target,
    /// The query parameters that pick this row, joined by `&`.
    pub selector: &'static str,
    /// `None` for an operation that is refused.
    pub action: Option<Action>,
    /// The other query parameters that the operation reads.
    pub parameters: &'static [&'static str],
}

macro_rules! operations {
    (@action) => { None };
    (@action $action:ident) => { Some(Action::$action) };
    ($($name:ident: $method:ident $target:ident $selector:literal $(as $action:ident)?, $parameters:expr;)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Operation { $($name),* }

        pub static ROUTES: &[Route] = &[$(Route {
            operation: Operation::$name,
            name: stringify!($name),
            method: Method::$method,
            target: Target::$target,
            selector: $selector,
            action: operations!(@action $($action)?),
            parameters: &$parameters,
        }),*];
    };
}

operations! {
    GetObjectAcl: GET Object "acl" as GetObjectAcl, ["versionId"];
    GetObjectAttributes: GET Object "attributes" as GetObject, ["versionId"];
    GetObjectLegalHold: GET Object "legal-hold" as GetObjectLegalHold, ["versionId"];
    GetObjectRetention: GET Object "retention" as GetObjectRetention, ["versionId"];
    GetObjectTagging: GET Object "tagging" as GetObjectTagging, ["versionId"];
    ListParts: GET Object "uploadId" as ListMultipartUploadParts, ["max-parts", "part-number-marker", "encoding-type"];
    GetObject: GET Object "" as GetObject, READ;
    HeadObject: HEAD Object "" as GetObject, READ;
    PutObjectAcl: PUT Object "acl" as PutObjectAcl, ["versionId"];
    PutObjectLegalHold: PUT Object "legal-hold" as PutObjectLegalHold, ["versionId"];
    PutObjectRetention: PUT Object "retention" as PutObjectRetention, ["versionId"];
    PutObjectTagging: PUT Object "tagging" as PutObjectTagging, ["versionId"];
    UploadPartCopy: PUT Object "uploadId" as PutObject, ["partNumber"];
    UploadPart: PUT Object "uploadId" as PutObject, ["partNumber"];
    CopyObject: PUT Object "" as PutObject, [];
    PutObject: PUT Object "" as PutObject, [];
    CreateMultipartUpload: POST Object "uploads" as PutObject, [];
    CompleteMultipartUpload: POST Object "uploadId" as PutObject, [];
    AbortMultipartUpload: DELETE Object "uploadId" as AbortMultipartUpload, [];
    DeleteObjectTagging: DELETE Object "tagging" as DeleteObjectTagging, ["versionId"];
    DeleteObject: DELETE Object "" as DeleteObject, ["versionId"];

    GetBucketAcl: GET Bucket "acl" as GetBucketAcl, [];
    GetBucketCors: GET Bucket "cors" as GetBucketCORS, [];
    GetBucketEncryption: GET Bucket "encryption" as GetEncryptionConfiguration, [];
    GetBucketLifecycleConfiguration: GET Bucket "lifecycle" as GetLifecycleConfiguration, [];
    GetBucketLocation: GET Bucket "location" as GetBucketLocation, [];
    GetBucketNotificationConfiguration: GET Bucket "notification" as GetBucketNotification, [];
    GetBucketOwnershipControls: GET Bucket "ownershipControls" as GetBucketOwnershipControls, [];
    GetBucketPolicy: GET Bucket "policy" as GetBucketPolicy, [];
    GetBucketPolicyStatus: GET Bucket "policyStatus" as GetBucketPolicyStatus, [];
    GetBucketReplication: GET Bucket "replication" as GetReplicationConfiguration, [];
    GetBucketTagging: GET Bucket "tagging" as GetBucketTagging, [];
    GetBucketVersioning: GET Bucket "versioning" as GetBucketVersioning, [];
    GetBucketWebsite: GET Bucket "website" as GetBucketWebsite, [];
    GetObjectLockConfiguration: GET Bucket "object-lock" as GetBucketObjectLockConfiguration, [];
    GetPublicAccessBlock: GET Bucket "publicAccessBlock" as GetBucketPublicAccessBlock, [];
    ListMultipartUploads: GET Bucket "uploads" as ListBucketMultipartUploads,
        ["prefix", "delimiter", "encoding-type", "max-uploads", "key-marker", "upload-id-marker"];
    ListObjectVersions: GET Bucket "versions" as ListBucketVersions,
        ["prefix", "delimiter", "encoding-type", "max-keys", "key-marker", "version-id-marker"];
    ListObjectsV2: GET Bucket "list-type" as ListBucket,
        ["prefix", "delimiter", "encoding-type", "max-keys", "continuation-token", "start-after", "fetch-owner"];
    ListObjects: GET Bucket "" as ListBucket, ["prefix", "delimiter", "encoding-type", "max-keys", "marker"];
    HeadBucket: HEAD Bucket "" as ListBucket, [];
    PutBucketAcl: PUT Bucket "acl" as PutBucketAcl, [];
    PutBucketCors: PUT Bucket "cors" as PutBucketCORS, [];
    PutBucketEncryption: PUT Bucket "encryption" as PutEncryptionConfiguration, [];
    PutBucketLifecycleConfiguration: PUT Bucket "lifecycle" as PutLifecycleConfiguration, [];
    PutBucketNotificationConfiguration: PUT Bucket "notification" as PutBucketNotification, [];
    PutBucketOwnershipControls: PUT Bucket "ownershipControls" as PutBucketOwnershipControls, [];
    PutBucketPolicy: PUT Bucket "policy" as PutBucketPolicy, [];
    PutBucketReplication: PUT Bucket "replication" as PutReplicationConfiguration, [];
    PutBucketTagging: PUT Bucket "tagging" as PutBucketTagging, [];
    PutBucketVersioning: PUT Bucket "versioning" as PutBucketVersioning, [];
    PutBucketWebsite: PUT Bucket "website" as PutBucketWebsite, [];
    PutObjectLockConfiguration: PUT Bucket "object-lock" as PutBucketObjectLockConfiguration, [];
    PutPublicAccessBlock: PUT Bucket "publicAccessBlock" as PutBucketPublicAccessBlock, [];
    CreateBucket: PUT Bucket "" as CreateBucket, [];
    DeleteObjects: POST Bucket "delete" as DeleteObject, [];
    PostObject: POST Bucket "" as PutObject, [];
    DeleteBucketCors: DELETE Bucket "cors" as PutBucketCORS, [];
    DeleteBucketEncryption: DELETE Bucket "encryption" as PutEncryptionConfiguration, [];
    DeleteBucketLifecycle: DELETE Bucket "lifecycle" as PutLifecycleConfiguration, [];
    DeleteBucketOwnershipControls: DELETE Bucket "ownershipControls" as PutBucketOwnershipControls, [];
    DeleteBucketPolicy: DELETE Bucket "policy" as DeleteBucketPolicy, [];
    DeleteBucketReplication: DELETE Bucket "replication" as PutReplicationConfiguration, [];
    DeleteBucketTagging: DELETE Bucket "tagging" as PutBucketTagging, [];
    DeleteBucketWebsite: DELETE Bucket "website" as DeleteBucketWebsite, [];
    DeletePublicAccessBlock: DELETE Bucket "publicAccessBlock" as PutBucketPublicAccessBlock, [];
    DeleteBucket: DELETE Bucket "" as DeleteBucket, [];

    ListBuckets: GET Service "" as ListAllMyBuckets, ["prefix", "max-buckets", "continuation-token", "bucket-region"];

    // Features that are always off.
    GetBucketAccelerateConfiguration: GET Bucket "accelerate" as GetAccelerateConfiguration, [];
    PutBucketAccelerateConfiguration: PUT Bucket "accelerate" as PutAccelerateConfiguration, [];
    GetBucketRequestPayment: GET Bucket "requestPayment" as GetBucketRequestPayment, [];
    PutBucketRequestPayment: PUT Bucket "requestPayment" as PutBucketRequestPayment, [];
    GetBucketLogging: GET Bucket "logging" as GetBucketLogging, [];
    PutBucketLogging: PUT Bucket "logging" as PutBucketLogging, [];
    GetBucketAbac: GET Bucket "abac" as GetBucketAbac, [];
    PutBucketAbac: PUT Bucket "abac" as PutBucketAbac, [];
    GetBucketDefaultStorageClass: GET Bucket "default-storage-class" as GetBucketDefaultStorageClass, [];
    PutBucketDefaultStorageClass: PUT Bucket "default-storage-class" as PutBucketDefaultStorageClass, [];
    GetBucketAnalyticsConfiguration: GET Bucket "analytics&id" as GetAnalyticsConfiguration, [];
    ListBucketAnalyticsConfigurations: GET Bucket "analytics" as GetAnalyticsConfiguration, [];
    DeleteBucketAnalyticsConfiguration: DELETE Bucket "analytics" as PutAnalyticsConfiguration, [];
    GetBucketInventoryConfiguration: GET Bucket "inventory&id" as GetInventoryConfiguration, [];
    ListBucketInventoryConfigurations: GET Bucket "inventory" as GetInventoryConfiguration, [];
    DeleteBucketInventoryConfiguration: DELETE Bucket "inventory" as PutInventoryConfiguration, [];
    GetBucketMetricsConfiguration: GET Bucket "metrics&id" as GetMetricsConfiguration, [];
    ListBucketMetricsConfigurations: GET Bucket "metrics" as GetMetricsConfiguration, [];
    DeleteBucketMetricsConfiguration: DELETE Bucket "metrics" as PutMetricsConfiguration, [];
    GetBucketIntelligentTieringConfiguration: GET Bucket "intelligent-tiering&id" as GetIntelligentTieringConfiguration,
        [];
    ListBucketIntelligentTieringConfigurations: GET Bucket "intelligent-tiering" as GetIntelligentTieringConfiguration,
        [];
    DeleteBucketIntelligentTieringConfiguration: DELETE Bucket "intelligent-tiering" as PutIntelligentTieringConfiguration,
        [];
    GetBucketMetadataConfiguration: GET Bucket "metadataConfiguration" as GetBucketMetadataTableConfiguration,
        [];
    DeleteBucketMetadataConfiguration: DELETE Bucket "metadataConfiguration" as DeleteBucketMetadataTableConfiguration,
        [];
    GetBucketMetadataTableConfiguration: GET Bucket "metadataTable" as GetBucketMetadataTableConfiguration,
        [];
    DeleteBucketMetadataTableConfiguration: DELETE Bucket "metadataTable" as DeleteBucketMetadataTableConfiguration,
        [];
    GetObjectAnnotation: GET Object "annotation&annotationName" as GetObjectAnnotation, ["versionId"];
    ListObjectAnnotations: GET Object "annotation" as ListObjectAnnotations, ["versionId"];

    // Refused by name.
    PutBucketAnalyticsConfiguration: PUT Bucket "analytics", [];
    PutBucketInventoryConfiguration: PUT Bucket "inventory", [];
    PutBucketMetricsConfiguration: PUT Bucket "metrics", [];
    PutBucketIntelligentTieringConfiguration: PUT Bucket "intelligent-tiering", [];
    CreateBucketMetadataConfiguration: POST Bucket "metadataConfiguration", [];
    CreateBucketMetadataTableConfiguration: POST Bucket "metadataTable", [];
    UpdateBucketMetadataAnnotationTableConfiguration: PUT Bucket "metadataAnnotationTable", [];
    UpdateBucketMetadataInventoryTableConfiguration: PUT Bucket "metadataInventoryTable", [];
    UpdateBucketMetadataJournalTableConfiguration: PUT Bucket "metadataJournalTable", [];
    CreateSession: GET Bucket "session", [];
    GetObjectTorrent: GET Object "torrent", [];
    GetPart: GET Object "part&uploadId", [];
    PutObjectAnnotation: PUT Object "annotation", [];
    DeleteObjectAnnotation: DELETE Object "annotation", [];
    RenameObject: PUT Object "renameObject", [];
    UpdateObjectEncryption: PUT Object "encryption", [];
    RestoreObject: POST Object "restore", [];
    SelectObjectContent: POST Object "select", [];
}

impl Route {
    pub fn selectors(&self) -> impl Iterator<Item = &'static str> {
        self.selector.split_terminator('&')
    }

    /// Empty for an operation on the bucket or the object itself.
    pub fn sub_resource(&self) -> &'static str {
        self.selectors().find(|name| *name != "list-type").unwrap_or("")
    }

    pub fn reads(&self, parameter: &str) -> bool {
        self.selectors().any(|name| name == parameter) || self.parameters.contains(&parameter)
    }
}

impl Operation {
    pub fn uploads(self) -> bool {
        matches!(self, Self::PutObject | Self::UploadPart)
    }

    pub fn copies(self) -> bool {
        matches!(self, Self::CopyObject | Self::UploadPartCopy)
    }

    pub fn creates_object(self) -> bool {
        matches!(self, Self::PutObject | Self::PostObject | Self::CopyObject | Self::CompleteMultipartUpload)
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
