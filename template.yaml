AWSTemplateFormatVersion: "2010-09-09"
Transform: AWS::Serverless-2016-10-31
Description: freshet keeps a search index, its ranking scores and its caches in step with Postgres.

# `sam build` or `make lambdas` builds the code that this deploys. docs/deploying.md has the steps.

Metadata:
  cfn-lint:
    config:
      ignore_checks:
        - WS1000 # X-Ray: the functions emit no segments, and a run's id ties their logs together.
        - WS1004 # Each function has a log group with retention. The rule misses groups named before their function.
        - W1033 # The empty default of the VPC parameters is never split, because HasVpc is then false.
        - ES6000 # A dead-letter queue has none of its own. A test checks that every other queue has one.

Parameters:
  ConnectionsSecretArn:
    Type: String
    MinLength: 1
    Description: A JSON secret with DATABASE_URL, ELASTICSEARCH_URL and, optionally, REDIS_URL, FRESHET_SEARCH_SECRET, EMBEDDING_URL, EMBEDDING_API_KEY and the other connections.
  DatabaseSecretArn:
    Type: String
    Default: ""
    Description: A secret in RDS's own form. Its username and password replace those of DATABASE_URL, and may rotate.
  CloudflareSecretArn:
    Type: String
    Default: ""
    Description: A JSON secret with CLOUDFLARE_API_TOKEN and CLOUDFLARE_ZONE_ID. Without it, nothing is purged.
  SlackSecretArn:
    Type: String
    Default: ""
    Description: A JSON secret with SLACK_WEBHOOK_URL. Without it, the slack-notifier is left out.
  SensitiveTermsUrl:
    Type: String
    Default: ""
    Description: The terms list, as an https, http or s3 URL.
  SensitiveTermsObjectArn:
    Type: String
    Default: ""
    Description: For a list in S3, the object's ARN, so that the terms-fetcher may read it.
  UseMockTerms:
    Type: String
    Default: "false"
    AllowedValues: ["true", "false"]
    Description: With no list, use three harmless terms instead of refusing to refresh.
  SettingsBucket:
    Type: String
    Default: ""
    Description: The bucket that holds freshet.toml. Without it, the Openverse preset applies.
  SettingsFolder:
    Type: String
    Default: freshet
    Description: The folder in that bucket with freshet.toml and any index definitions, without slashes at its ends.
  SearchDomainArn:
    Type: String
    Default: ""
    Description: An Amazon OpenSearch Service domain that the functions may send signed requests to.
  SubnetIds:
    Type: String
    Default: ""
    Description: Subnets, with commas between them, for the functions that reach Postgres, Redis or the search engine.
  SecurityGroupIds:
    Type: String
    Default: ""
    Description: Their security groups, with commas between them.
  Architecture:
    Type: String
    Default: x86_64
    AllowedValues: [x86_64, arm64]
    Description: It must match the variable ARCH during `sam build` or `make lambdas`.
  IndexConcurrency:
    Type: String
    Default: "6"
    AllowedValues: ["2", "3", "4", "6", "8", "12", "16", "24", "32", "48", "64", "128"]
    Description: Refresh ranges at once. Each takes up to four Postgres connections.
  ChangesConcurrency:
    Type: String
    Default: "2"
    AllowedValues: ["2", "3", "4", "6", "8", "12", "16", "24", "32", "48", "64", "128"]
    Description: Drains of edits and scores at once.
  DrainSeconds:
    Type: Number
    Default: 5
    MinValue: 1
    MaxValue: 60
    Description: How often the stack looks for queued changes.
  SlotAlarmBytes:
    Type: Number
    Default: 5000000000
    MinValue: 1
    Description: How much write-ahead log the replication slot may hold before its alarm rings. Only for capture = "log".
  PopularityConcurrency:
    Type: String
    Default: "4"
    AllowedValues: ["2", "3", "4", "6", "8", "12", "16", "24", "32", "48", "64", "128"]
    Description: Popularity ranges at once.
  ReprocessConcurrency:
    Type: String
    Default: "2"
    AllowedValues: ["2", "3", "4", "6", "8", "12", "16", "24", "32", "48", "64", "128"]
    Description: Reprocess and verify ranges at once.
  SearchConcurrency:
    Type: Number
    Default: 0
    MinValue: 0
    Description: Reserved concurrency for the search-api. 0 reserves none, which a new account may require.
  SchedulesState:
    Type: String
    Default: ENABLED
    AllowedValues: [ENABLED, DISABLED]
    Description: DISABLED stops every schedule but each minute's tick, which starts the drains.
  RefreshSchedule:
    Type: String
    Default: cron(0 0 ? * MON *)
    Description: When each collection is refreshed.
  TermsCheckSchedule:
    Type: String
    Default: cron(0 3 * * ? *)
    Description: When the terms are compared with those of each live index.
  CacheCleanSchedule:
    Type: String
    Default: cron(0 4 * * ? *)
    Description: When expired response keys are cleared.
  PopularitySchedule:
    Type: String
    Default: cron(0 0 1 * ? *)
    Description: When popularity is recomputed.
  VerifySchedule:
    Type: String
    Default: cron(0 0 ? * SAT *)
    Description: When each live index is verified.
  PoolSchedule:
    Type: String
    Default: rate(1 hour)
    Description: When the pools that ask for it are filled.
  EnablePopularity:
    Type: String
    Default: "true"
    AllowedValues: ["true", "false"]
    Description: Whether to deploy the popularity-updater.
  EnableReprocessor:
    Type: String
    Default: "true"
    AllowedValues: ["true", "false"]
    Description: Whether to deploy the reprocessor.
  EnablePool:
    Type: String
    Default: "true"
    AllowedValues: ["true", "false"]
    Description: Whether to deploy the pool-refresher.
  EnableSearchApi:
    Type: String
    Default: "false"
    AllowedValues: ["true", "false"]
    Description: Whether to deploy the search-api.
  EnablePublicSearch:
    Type: String
    Default: "false"
    AllowedValues: ["true", "false"]
    Description: Whether to open a URL that needs no AWS signature. It serves only collections with an access table.
  PublicSearchConcurrency:
    Type: Number
    Default: 10
    MinValue: 1
    Description: Reserved concurrency for that URL, which is also the most that visitors can take.
  UseIndexBasedSensitivity:
    Type: String
    Default: "true"
    AllowedValues: ["true", "false"]
    Description: Whether the search-api hides works by sensitivity.any, or by the filtered alias and mature.
  MaxReceives:
    Type: Number
    Default: 8
    MinValue: 2
    Description: Deliveries before a message is dead-lettered. Eight span about eight minutes.
  MaxCacheReceives:
    Type: Number
    Default: 30
    MinValue: 2
    Description: The same for cache and purge messages. Thirty span about five hours.
  LogRetentionDays:
    Type: Number
    Default: 30
    Description: How long logs are kept.
  AlarmTopicArn:
    Type: String
    Default: ""
    Description: An SNS topic that the alarms notify.

# A parameter reaches the local emulator as text, and it takes only a number for MaximumConcurrency.
Mappings:
  Workers:
    "2": { Count: 2 }
    "3": { Count: 3 }
    "4": { Count: 4 }
    "6": { Count: 6 }
    "8": { Count: 8 }
    "12": { Count: 12 }
    "16": { Count: 16 }
    "24": { Count: 24 }
    "32": { Count: 32 }
    "48": { Count: 48 }
    "64": { Count: 64 }
    "128": { Count: 128 }

Conditions:
  HasCloudflare: !Not [!Equals [!Ref CloudflareSecretArn, ""]]
  HasDatabaseSecret: !Not [!Equals [!Ref DatabaseSecretArn, ""]]
  HasSlack: !Not [!Equals [!Ref SlackSecretArn, ""]]
  HasTermsUrl: !Not [!Equals [!Ref SensitiveTermsUrl, ""]]
  HasTermsObject: !Not [!Equals [!Ref SensitiveTermsObjectArn, ""]]
  HasSettings: !Not [!Equals [!Ref SettingsBucket, ""]]
  HasSearchDomain: !Not [!Equals [!Ref SearchDomainArn, ""]]
  HasAlarmTopic: !Not [!Equals [!Ref AlarmTopicArn, ""]]
  HasVpc: !And [!Not [!Equals [!Ref SubnetIds, ""]], !Not [!Equals [!Ref SecurityGroupIds, ""]]]
  HasSearchConcurrency: !Not [!Equals [!Ref SearchConcurrency, "0"]]
  HasPopularity: !Equals [!Ref EnablePopularity, "true"]
  HasReprocessor: !Equals [!Ref EnableReprocessor, "true"]
  HasPool: !Equals [!Ref EnablePool, "true"]
  HasSearchApi: !Equals [!Ref EnableSearchApi, "true"]
  HasPublicSearch: !Equals [!Ref EnablePublicSearch, "true"]

Globals:
  Function:
    Runtime: provided.al2023
    Handler: bootstrap
    Architectures: [!Ref Architecture]
    Environment:
      Variables:
        FRESHET_STACK_NAME: !Ref AWS::StackName
        FRESHET_BUCKET: !Ref Bucket
        FRESHET_SETTINGS: !If [HasSettings, !Sub "s3://${SettingsBucket}/${SettingsFolder}/freshet.toml", ""]
        FRESHET_MAX_RECEIVES: !Ref MaxReceives
        FRESHET_HAS_TERMS_URL: !If [HasTermsUrl, "true", "false"]
        TERMS_QUEUE_URL: !Ref TermsQueue
        INDEX_QUEUE_URL: !Ref IndexQueue
        MODERATION_QUEUE_URL: !Ref ModerationQueue
        CHANGES_QUEUE_URL: !Ref ChangesQueue
        URGENT_CACHE_QUEUE_URL: !Ref UrgentCacheQueue
        CACHE_QUEUE_URL: !Ref CacheQueue
        URGENT_PURGE_QUEUE_URL: !Ref UrgentPurgeQueue
        PURGE_QUEUE_URL: !Ref PurgeQueue
        POPULARITY_QUEUE_URL: !Ref PopularityQueue
        REPROCESS_QUEUE_URL: !Ref ReprocessQueue
        POOL_QUEUE_URL: !Ref PoolQueue
        NOTICE_QUEUE_URL: !Ref NoticeQueue

Resources:
  Bucket:
    Type: AWS::S3::Bucket
    # CloudFormation deletes only an empty bucket, and this one holds the terms lists.
    DeletionPolicy: RetainExceptOnCreate
    UpdateReplacePolicy: Retain
    Properties:
      BucketEncryption:
        ServerSideEncryptionConfiguration:
          - ServerSideEncryptionByDefault: { SSEAlgorithm: AES256 }
      PublicAccessBlockConfiguration:
        BlockPublicAcls: true
        BlockPublicPolicy: true
        IgnorePublicAcls: true
        RestrictPublicBuckets: true

  BucketPolicy:
    Type: AWS::S3::BucketPolicy
    Properties:
      Bucket: !Ref Bucket
      PolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Deny
            Principal: "*"
            Action: s3:*
            Resource: [!GetAtt Bucket.Arn, !Sub "${Bucket.Arn}/*"]
            Condition: { Bool: { aws:SecureTransport: "false" } }

  # A visibility timeout is six times its function's timeout. A message that fails with an error comes back sooner,
  # because the function shortens it. A dead letter keeps its age, so its queue retains for longer.

  TermsQueue:
    Type: AWS::SQS::Queue
    Properties:
      QueueName: !Sub ${AWS::StackName}-terms
      SqsManagedSseEnabled: true
      VisibilityTimeout: 720
      MessageRetentionPeriod: 604800
      RedrivePolicy: { deadLetterTargetArn: !GetAtt TermsDeadLetters.Arn, maxReceiveCount: !Ref MaxReceives }
  TermsDeadLetters:
    Type: AWS::SQS::Queue
    Properties:
      QueueName: !Sub ${AWS::StackName}-terms-dead
      SqsManagedSseEnabled: true
      MessageRetentionPeriod: 1209600

  IndexQueue:
    Type: AWS::SQS::Queue
    Properties:
      QueueName: !Sub ${AWS::StackName}-index
      SqsManagedSseEnabled: true
      VisibilityTimeout: 1080
      MessageRetentionPeriod: 604800
      RedrivePolicy: { deadLetterTargetArn: !GetAtt IndexDeadLetters.Arn, maxReceiveCount: !Ref MaxReceives }
  IndexDeadLetters:
    Type: AWS::SQS::Queue
    Properties:
      QueueName: !Sub ${AWS::StackName}-index-dead
      SqsManagedSseEnabled: true
      MessageRetentionPeriod: 1209600

  ModerationQueue:
    Type: AWS::SQS::Queue
    Properties:
      QueueName: !Sub ${AWS::StackName}-moderation
      SqsManagedSseEnabled: true
      VisibilityTimeout: 1080
      MessageRetentionPeriod: 604800
      RedrivePolicy: { deadLetterTargetArn: !GetAtt ModerationDeadLetters.Arn, maxReceiveCount: !Ref MaxReceives }
  ModerationDeadLetters:
    Type: AWS::SQS::Queue
    Properties:
      QueueName: !Sub ${AWS::StackName}-moderation-dead
      SqsManagedSseEnabled: true
      MessageRetentionPeriod: 1209600

  ChangesQueue:
    Type: AWS::SQS::Queue
    Properties:
      QueueName: !Sub ${AWS::StackName}-changes
      SqsManagedSseEnabled: true
      VisibilityTimeout: 1080
      MessageRetentionPeriod: 604800
      RedrivePolicy: { deadLetterTargetArn: !GetAtt ChangesDeadLetters.Arn, maxReceiveCount: !Ref MaxReceives }
  ChangesDeadLetters:
    Type: AWS::SQS::Queue
    Properties:
      QueueName: !Sub ${AWS::StackName}-changes-dead
      SqsManagedSseEnabled: true
      MessageRetentionPeriod: 1209600

  UrgentCacheQueue:
    Type: AWS::SQS::Queue
    Properties:
      QueueName: !Sub ${AWS::StackName}-urgent-cache
      SqsManagedSseEnabled: true
      VisibilityTimeout: 360
      MessageRetentionPeriod: 604800
      RedrivePolicy: { deadLetterTargetArn: !GetAtt UrgentCacheDeadLetters.Arn, maxReceiveCount: !Ref MaxCacheReceives }
  UrgentCacheDeadLetters:
    Type: AWS::SQS::Queue
    Properties:
      QueueName: !Sub ${AWS::StackName}-urgent-cache-dead
      SqsManagedSseEnabled: true
      MessageRetentionPeriod: 1209600

  CacheQueue:
    Type: AWS::SQS::Queue
    Properties:
      QueueName: !Sub ${AWS::StackName}-cache
      SqsManagedSseEnabled: true
      VisibilityTimeout: 360
      MessageRetentionPeriod: 604800
      RedrivePolicy: { deadLetterTargetArn: !GetAtt CacheDeadLetters.Arn, maxReceiveCount: !Ref MaxCacheReceives }
  CacheDeadLetters:
    Type: AWS::SQS::Queue
    Properties:
      QueueName: !Sub ${AWS::StackName}-cache-dead
      SqsManagedSseEnabled: true
      MessageRetentionPeriod: 1209600

  UrgentPurgeQueue:
    Type: AWS::SQS::Queue
    Properties:
      QueueName: !Sub ${AWS::StackName}-urgent-purge
      SqsManagedSseEnabled: true
      VisibilityTimeout: 360
      MessageRetentionPeriod: 604800
      RedrivePolicy: { deadLetterTargetArn: !GetAtt UrgentPurgeDeadLetters.Arn, maxReceiveCount: !Ref MaxCacheReceives }
  UrgentPurgeDeadLetters:
    Type: AWS::SQS::Queue
    Properties:
      QueueName: !Sub ${AWS::StackName}-urgent-purge-dead
      SqsManagedSseEnabled: true
      MessageRetentionPeriod: 1209600

  PurgeQueue:
    Type: AWS::SQS::Queue
    Properties:
      QueueName: !Sub ${AWS::StackName}-purge
      SqsManagedSseEnabled: true
      VisibilityTimeout: 360
      MessageRetentionPeriod: 604800
      RedrivePolicy: { deadLetterTargetArn: !GetAtt PurgeDeadLetters.Arn, maxReceiveCount: !Ref MaxCacheReceives }
  PurgeDeadLetters:
    Type: AWS::SQS::Queue
    Properties:
      QueueName: !Sub ${AWS::StackName}-purge-dead
      SqsManagedSseEnabled: true
      MessageRetentionPeriod: 1209600

  PopularityQueue:
    Type: AWS::SQS::Queue
    Properties:
      QueueName: !Sub ${AWS::StackName}-popularity
      SqsManagedSseEnabled: true
      VisibilityTimeout: 3600
      MessageRetentionPeriod: 604800
      RedrivePolicy: { deadLetterTargetArn: !GetAtt PopularityDeadLetters.Arn, maxReceiveCount: !Ref MaxReceives }
  PopularityDeadLetters:
    Type: AWS::SQS::Queue
    Properties:
      QueueName: !Sub ${AWS::StackName}-popularity-dead
      SqsManagedSseEnabled: true
      MessageRetentionPeriod: 1209600

  ReprocessQueue:
    Type: AWS::SQS::Queue
    Properties:
      QueueName: !Sub ${AWS::StackName}-reprocess
      SqsManagedSseEnabled: true
      VisibilityTimeout: 1800
      MessageRetentionPeriod: 604800
      RedrivePolicy: { deadLetterTargetArn: !GetAtt ReprocessDeadLetters.Arn, maxReceiveCount: !Ref MaxReceives }
  ReprocessDeadLetters:
    Type: AWS::SQS::Queue
    Properties:
      QueueName: !Sub ${AWS::StackName}-reprocess-dead
      SqsManagedSseEnabled: true
      MessageRetentionPeriod: 1209600

  PoolQueue:
    Type: AWS::SQS::Queue
    Properties:
      QueueName: !Sub ${AWS::StackName}-pool
      SqsManagedSseEnabled: true
      VisibilityTimeout: 3600
      MessageRetentionPeriod: 604800
      RedrivePolicy: { deadLetterTargetArn: !GetAtt PoolDeadLetters.Arn, maxReceiveCount: !Ref MaxReceives }
  PoolDeadLetters:
    Type: AWS::SQS::Queue
    Properties:
      QueueName: !Sub ${AWS::StackName}-pool-dead
      SqsManagedSseEnabled: true
      MessageRetentionPeriod: 1209600

  NoticeQueue:
    Type: AWS::SQS::Queue
    Properties:
      QueueName: !Sub ${AWS::StackName}-notice
      SqsManagedSseEnabled: true
      VisibilityTimeout: 240
      MessageRetentionPeriod: 604800
      RedrivePolicy: { deadLetterTargetArn: !GetAtt NoticeDeadLetters.Arn, maxReceiveCount: !Ref MaxReceives }
  NoticeDeadLetters:
    Type: AWS::SQS::Queue
    Properties:
      QueueName: !Sub ${AWS::StackName}-notice-dead
      SqsManagedSseEnabled: true
      MessageRetentionPeriod: 1209600

  ScheduleFailuresPolicy:
    Type: AWS::SQS::QueuePolicy
    Properties:
      Queues:
        - !Ref TermsDeadLetters
        - !Ref IndexDeadLetters
        - !Ref CacheDeadLetters
        - !Ref PopularityDeadLetters
        - !Ref ReprocessDeadLetters
        - !Ref PoolDeadLetters
      PolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Principal: { Service: events.amazonaws.com }
            Action: sqs:SendMessage
            Resource: !Sub arn:${AWS::Partition}:sqs:${AWS::Region}:${AWS::AccountId}:${AWS::StackName}-*-dead
            Condition: { StringEquals: { aws:SourceAccount: !Ref AWS::AccountId } }

  TermsFetcher:
    Type: AWS::Serverless::Function
    DependsOn: TermsFetcherLogs
    Metadata: { BuildMethod: makefile, ContextPath: ., WorkingDirectory: . }
    Properties:
      FunctionName: !Sub ${AWS::StackName}-terms-fetcher
      CodeUri: target/lambda/terms-fetcher/
      Role: !GetAtt TermsFetcherRole.Arn
      MemorySize: 512
      Timeout: 120
      Environment:
        Variables:
          SENSITIVE_TERMS_URL: !Ref SensitiveTermsUrl
          FRESHET_USE_MOCK_TERMS: !Ref UseMockTerms
      EventInvokeConfig:
        DestinationConfig:
          OnFailure: { Type: SQS, Destination: !GetAtt TermsDeadLetters.Arn }
      Events:
        TermsMessages:
          Type: SQS
          Properties:
            Queue: !GetAtt TermsQueue.Arn
            BatchSize: 1
            FunctionResponseTypes: [ReportBatchItemFailures]
            ScalingConfig: { MaximumConcurrency: 2 }
        Refresh:
          Type: Schedule
          Properties:
            Schedule: !Ref RefreshSchedule
            State: !Ref SchedulesState
            Input: '{"version": 1, "type": "refresh"}'
            DeadLetterConfig: { Arn: !GetAtt TermsDeadLetters.Arn }
        TermsCheck:
          Type: Schedule
          Properties:
            Schedule: !Ref TermsCheckSchedule
            State: !Ref SchedulesState
            Input: '{"version": 1, "type": "reprocess", "options": {"only_if_outdated": true}}'
            DeadLetterConfig: { Arn: !GetAtt TermsDeadLetters.Arn }
  TermsFetcherLogs:
    Type: AWS::Logs::LogGroup
    Properties:
      LogGroupName: !Sub /aws/lambda/${AWS::StackName}-terms-fetcher
      RetentionInDays: !Ref LogRetentionDays
  TermsFetcherRole:
    Type: AWS::IAM::Role
    Properties:
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement: [{ Effect: Allow, Principal: { Service: lambda.amazonaws.com }, Action: "sts:AssumeRole" }]
      Policies:
        - PolicyName: own
          PolicyDocument:
            Version: "2012-10-17"
            Statement:
              - Effect: Allow
                Action: ["logs:CreateLogStream", "logs:PutLogEvents"]
                Resource: !GetAtt TermsFetcherLogs.Arn
              - Effect: Allow
                Action: ["sqs:ReceiveMessage", "sqs:DeleteMessage", "sqs:GetQueueAttributes", "sqs:ChangeMessageVisibility"]
                Resource: !GetAtt TermsQueue.Arn
              - Effect: Allow
                Action: sqs:SendMessage
                Resource:
                  - !GetAtt IndexQueue.Arn
                  - !GetAtt ReprocessQueue.Arn
                  - !GetAtt TermsDeadLetters.Arn
              - Effect: Allow
                Action: ["s3:GetObject", "s3:PutObject"]
                Resource: !Sub ${Bucket.Arn}/terms/*
              - Effect: Allow
                Action: s3:ListBucket
                Resource: !GetAtt Bucket.Arn # Without it, a missing object looks like a denied one.
              - !If
                - HasTermsObject
                - Effect: Allow
                  Action: s3:GetObject
                  Resource: !Ref SensitiveTermsObjectArn
                - !Ref AWS::NoValue
              - !If
                - HasSettings
                - Effect: Allow
                  Action: s3:GetObject
                  Resource: !Sub arn:${AWS::Partition}:s3:::${SettingsBucket}/${SettingsFolder}/*
                - !Ref AWS::NoValue

  BatchIndexer:
    Type: AWS::Serverless::Function
    DependsOn: BatchIndexerLogs
    Metadata: { BuildMethod: makefile, ContextPath: ., WorkingDirectory: . }
    Properties:
      FunctionName: !Sub ${AWS::StackName}-batch-indexer
      CodeUri: target/lambda/batch-indexer/
      Role: !GetAtt BatchIndexerRole.Arn
      MemorySize: 1024
      Timeout: 180
      VpcConfig: !If
        - HasVpc
        - { SubnetIds: !Split [",", !Ref SubnetIds], SecurityGroupIds: !Split [",", !Ref SecurityGroupIds] }
        - !Ref AWS::NoValue
      Environment:
        Variables:
          FRESHET_SECRET: !Ref ConnectionsSecretArn
          FRESHET_DATABASE_SECRET: !Ref DatabaseSecretArn
          FRESHET_DRAIN_SECONDS: !Ref DrainSeconds
      EventInvokeConfig:
        DestinationConfig:
          OnFailure: { Type: SQS, Destination: !GetAtt IndexDeadLetters.Arn }
      Events:
        IndexMessages:
          Type: SQS
          Properties:
            Queue: !GetAtt IndexQueue.Arn
            BatchSize: 1
            FunctionResponseTypes: [ReportBatchItemFailures]
            ScalingConfig: { MaximumConcurrency: !FindInMap [Workers, !Ref IndexConcurrency, Count] }
        ModerationMessages:
          Type: SQS
          Properties:
            Queue: !GetAtt ModerationQueue.Arn
            BatchSize: 10
            FunctionResponseTypes: [ReportBatchItemFailures]
            ScalingConfig: { MaximumConcurrency: 2 }
        ChangesMessages:
          Type: SQS
          Properties:
            Queue: !GetAtt ChangesQueue.Arn
            BatchSize: 1
            FunctionResponseTypes: [ReportBatchItemFailures]
            ScalingConfig: { MaximumConcurrency: !FindInMap [Workers, !Ref ChangesConcurrency, Count] }
        Tick:
          Type: Schedule
          Properties:
            Schedule: rate(1 minute)
            Input: '{"version": 1, "type": "tick"}'
            DeadLetterConfig: { Arn: !GetAtt IndexDeadLetters.Arn }
  BatchIndexerLogs:
    Type: AWS::Logs::LogGroup
    Properties:
      LogGroupName: !Sub /aws/lambda/${AWS::StackName}-batch-indexer
      RetentionInDays: !Ref LogRetentionDays
  BatchIndexerRole:
    Type: AWS::IAM::Role
    Properties:
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement: [{ Effect: Allow, Principal: { Service: lambda.amazonaws.com }, Action: "sts:AssumeRole" }]
      ManagedPolicyArns: !If
        - HasVpc
        - [!Sub "arn:${AWS::Partition}:iam::aws:policy/service-role/AWSLambdaVPCAccessExecutionRole"]
        - !Ref AWS::NoValue
      Policies:
        - PolicyName: own
          PolicyDocument:
            Version: "2012-10-17"
            Statement:
              - Effect: Allow
                Action: ["logs:CreateLogStream", "logs:PutLogEvents"]
                Resource: !GetAtt BatchIndexerLogs.Arn
              - Effect: Allow
                Action: ["sqs:ReceiveMessage", "sqs:DeleteMessage", "sqs:GetQueueAttributes", "sqs:ChangeMessageVisibility"]
                Resource:
                  - !GetAtt IndexQueue.Arn
                  - !GetAtt ModerationQueue.Arn
                  - !GetAtt ChangesQueue.Arn
              - Effect: Allow
                Action: sqs:SendMessage
                Resource:
                  - !GetAtt TermsQueue.Arn
                  - !GetAtt IndexQueue.Arn
                  - !GetAtt ModerationQueue.Arn
                  - !GetAtt ChangesQueue.Arn
                  - !GetAtt UrgentCacheQueue.Arn
                  - !GetAtt CacheQueue.Arn
                  - !GetAtt PopularityQueue.Arn
                  - !GetAtt ReprocessQueue.Arn
                  - !GetAtt NoticeQueue.Arn
                  - !GetAtt IndexDeadLetters.Arn
              - Effect: Allow
                Action: s3:GetObject
                Resource: !Sub ${Bucket.Arn}/terms/*
              - Effect: Allow
                Action: s3:ListBucket
                Resource: !GetAtt Bucket.Arn # Without it, a missing object looks like a denied one.
              - Effect: Allow
                Action: secretsmanager:GetSecretValue
                Resource: !Ref ConnectionsSecretArn
              - !If
                - HasDatabaseSecret
                - Effect: Allow
                  Action: secretsmanager:GetSecretValue
                  Resource: !Ref DatabaseSecretArn
                - !Ref AWS::NoValue
              - !If
                - HasSettings
                - Effect: Allow
                  Action: s3:GetObject
                  Resource: !Sub arn:${AWS::Partition}:s3:::${SettingsBucket}/${SettingsFolder}/*
                - !Ref AWS::NoValue
              - !If
                - HasSearchDomain
                - Effect: Allow
                  Action: ["es:ESHttpGet", "es:ESHttpPost", "es:ESHttpPut", "es:ESHttpDelete"]
                  Resource: !Sub ${SearchDomainArn}/*
                - !Ref AWS::NoValue

  CacheKeyCleaner:
    Type: AWS::Serverless::Function
    DependsOn: CacheKeyCleanerLogs
    Metadata: { BuildMethod: makefile, ContextPath: ., WorkingDirectory: . }
    Properties:
      FunctionName: !Sub ${AWS::StackName}-cache-key-cleaner
      CodeUri: target/lambda/cache-key-cleaner/
      Role: !GetAtt CacheKeyCleanerRole.Arn
      MemorySize: 256
      Timeout: 60
      RecursiveLoop: Allow # A long scan continues itself, under a hop budget of its own.
      VpcConfig: !If
        - HasVpc
        - { SubnetIds: !Split [",", !Ref SubnetIds], SecurityGroupIds: !Split [",", !Ref SecurityGroupIds] }
        - !Ref AWS::NoValue
      Environment:
        Variables:
          FRESHET_SECRET: !Ref ConnectionsSecretArn
      EventInvokeConfig:
        DestinationConfig:
          OnFailure: { Type: SQS, Destination: !GetAtt CacheDeadLetters.Arn }
      Events:
        UrgentCacheMessages:
          Type: SQS
          Properties:
            Queue: !GetAtt UrgentCacheQueue.Arn
            BatchSize: 10
            FunctionResponseTypes: [ReportBatchItemFailures]
            ScalingConfig: { MaximumConcurrency: 2 }
        CacheMessages:
          Type: SQS
          Properties:
            Queue: !GetAtt CacheQueue.Arn
            BatchSize: 1
            FunctionResponseTypes: [ReportBatchItemFailures]
            ScalingConfig: { MaximumConcurrency: 2 }
        Clean:
          Type: Schedule
          Properties:
            Schedule: !Ref CacheCleanSchedule
            State: !Ref SchedulesState
            Input: '{"version": 1, "type": "clean"}'
            DeadLetterConfig: { Arn: !GetAtt CacheDeadLetters.Arn }
  CacheKeyCleanerLogs:
    Type: AWS::Logs::LogGroup
    Properties:
      LogGroupName: !Sub /aws/lambda/${AWS::StackName}-cache-key-cleaner
      RetentionInDays: !Ref LogRetentionDays
  CacheKeyCleanerRole:
    Type: AWS::IAM::Role
    Properties:
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement: [{ Effect: Allow, Principal: { Service: lambda.amazonaws.com }, Action: "sts:AssumeRole" }]
      ManagedPolicyArns: !If
        - HasVpc
        - [!Sub "arn:${AWS::Partition}:iam::aws:policy/service-role/AWSLambdaVPCAccessExecutionRole"]
        - !Ref AWS::NoValue
      Policies:
        - PolicyName: own
          PolicyDocument:
            Version: "2012-10-17"
            Statement:
              - Effect: Allow
                Action: ["logs:CreateLogStream", "logs:PutLogEvents"]
                Resource: !GetAtt CacheKeyCleanerLogs.Arn
              - Effect: Allow
                Action: ["sqs:ReceiveMessage", "sqs:DeleteMessage", "sqs:GetQueueAttributes", "sqs:ChangeMessageVisibility"]
                Resource:
                  - !GetAtt UrgentCacheQueue.Arn
                  - !GetAtt CacheQueue.Arn
              - Effect: Allow
                Action: sqs:SendMessage
                Resource:
                  - !GetAtt CacheQueue.Arn
                  - !GetAtt UrgentPurgeQueue.Arn
                  - !GetAtt PurgeQueue.Arn
                  - !GetAtt CacheDeadLetters.Arn
              - Effect: Allow
                Action: secretsmanager:GetSecretValue
                Resource: !Ref ConnectionsSecretArn
              - !If
                - HasSettings
                - Effect: Allow
                  Action: s3:GetObject
                  Resource: !Sub arn:${AWS::Partition}:s3:::${SettingsBucket}/${SettingsFolder}/*
                - !Ref AWS::NoValue

  CloudflarePurger:
    Type: AWS::Serverless::Function
    DependsOn: CloudflarePurgerLogs
    Metadata: { BuildMethod: makefile, ContextPath: ., WorkingDirectory: . }
    Properties:
      FunctionName: !Sub ${AWS::StackName}-cloudflare-purger
      CodeUri: target/lambda/cloudflare-purger/
      Role: !GetAtt CloudflarePurgerRole.Arn
      MemorySize: 128
      Timeout: 60
      RecursiveLoop: Allow # A long purge continues itself, under a hop budget of its own.
      Environment:
        Variables:
          FRESHET_SECRET: !Ref CloudflareSecretArn
      Events:
        UrgentPurgeMessages:
          Type: SQS
          Properties:
            Queue: !GetAtt UrgentPurgeQueue.Arn
            BatchSize: 10
            FunctionResponseTypes: [ReportBatchItemFailures]
            ScalingConfig: { MaximumConcurrency: 2 }
        PurgeMessages:
          Type: SQS
          Properties:
            Queue: !GetAtt PurgeQueue.Arn
            BatchSize: 10
            FunctionResponseTypes: [ReportBatchItemFailures]
            ScalingConfig: { MaximumConcurrency: 2 }
  CloudflarePurgerLogs:
    Type: AWS::Logs::LogGroup
    Properties:
      LogGroupName: !Sub /aws/lambda/${AWS::StackName}-cloudflare-purger
      RetentionInDays: !Ref LogRetentionDays
  CloudflarePurgerRole:
    Type: AWS::IAM::Role
    Properties:
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement: [{ Effect: Allow, Principal: { Service: lambda.amazonaws.com }, Action: "sts:AssumeRole" }]
      Policies:
        - PolicyName: own
          PolicyDocument:
            Version: "2012-10-17"
            Statement:
              - Effect: Allow
                Action: ["logs:CreateLogStream", "logs:PutLogEvents"]
                Resource: !GetAtt CloudflarePurgerLogs.Arn
              - Effect: Allow
                Action: ["sqs:ReceiveMessage", "sqs:DeleteMessage", "sqs:GetQueueAttributes", "sqs:ChangeMessageVisibility"]
                Resource:
                  - !GetAtt UrgentPurgeQueue.Arn
                  - !GetAtt PurgeQueue.Arn
              - Effect: Allow
                Action: sqs:SendMessage
                Resource:
                  - !GetAtt UrgentPurgeQueue.Arn
                  - !GetAtt PurgeQueue.Arn
              - !If
                - HasCloudflare
                - Effect: Allow
                  Action: secretsmanager:GetSecretValue
                  Resource: !Ref CloudflareSecretArn
                - !Ref AWS::NoValue
              - !If
                - HasSettings
                - Effect: Allow
                  Action: s3:GetObject
                  Resource: !Sub arn:${AWS::Partition}:s3:::${SettingsBucket}/${SettingsFolder}/*
                - !Ref AWS::NoValue

  PopularityUpdater:
    Type: AWS::Serverless::Function
    Condition: HasPopularity
    DependsOn: PopularityUpdaterLogs
    Metadata: { BuildMethod: makefile, ContextPath: ., WorkingDirectory: . }
    Properties:
      FunctionName: !Sub ${AWS::StackName}-popularity-updater
      CodeUri: target/lambda/popularity-updater/
      Role: !GetAtt PopularityUpdaterRole.Arn
      MemorySize: 256
      Timeout: 600
      VpcConfig: !If
        - HasVpc
        - { SubnetIds: !Split [",", !Ref SubnetIds], SecurityGroupIds: !Split [",", !Ref SecurityGroupIds] }
        - !Ref AWS::NoValue
      Environment:
        Variables:
          FRESHET_SECRET: !Ref ConnectionsSecretArn
          FRESHET_DATABASE_SECRET: !Ref DatabaseSecretArn
      EventInvokeConfig:
        DestinationConfig:
          OnFailure: { Type: SQS, Destination: !GetAtt PopularityDeadLetters.Arn }
      Events:
        PopularityMessages:
          Type: SQS
          Properties:
            Queue: !GetAtt PopularityQueue.Arn
            BatchSize: 1
            FunctionResponseTypes: [ReportBatchItemFailures]
            ScalingConfig: { MaximumConcurrency: !FindInMap [Workers, !Ref PopularityConcurrency, Count] }
        Popularity:
          Type: Schedule
          Properties:
            Schedule: !Ref PopularitySchedule
            State: !Ref SchedulesState
            Input: '{"version": 1, "type": "popularity"}'
            DeadLetterConfig: { Arn: !GetAtt PopularityDeadLetters.Arn }
  PopularityUpdaterLogs:
    Type: AWS::Logs::LogGroup
    Condition: HasPopularity
    Properties:
      LogGroupName: !Sub /aws/lambda/${AWS::StackName}-popularity-updater
      RetentionInDays: !Ref LogRetentionDays
  PopularityUpdaterRole:
    Type: AWS::IAM::Role
    Condition: HasPopularity
    Properties:
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement: [{ Effect: Allow, Principal: { Service: lambda.amazonaws.com }, Action: "sts:AssumeRole" }]
      ManagedPolicyArns: !If
        - HasVpc
        - [!Sub "arn:${AWS::Partition}:iam::aws:policy/service-role/AWSLambdaVPCAccessExecutionRole"]
        - !Ref AWS::NoValue
      Policies:
        - PolicyName: own
          PolicyDocument:
            Version: "2012-10-17"
            Statement:
              - Effect: Allow
                Action: ["logs:CreateLogStream", "logs:PutLogEvents"]
                Resource: !GetAtt PopularityUpdaterLogs.Arn
              - Effect: Allow
                Action: ["sqs:ReceiveMessage", "sqs:DeleteMessage", "sqs:GetQueueAttributes", "sqs:ChangeMessageVisibility"]
                Resource: !GetAtt PopularityQueue.Arn
              - Effect: Allow
                Action: sqs:SendMessage
                Resource:
                  - !GetAtt ChangesQueue.Arn
                  - !GetAtt PopularityQueue.Arn
                  - !GetAtt NoticeQueue.Arn
                  - !GetAtt PopularityDeadLetters.Arn
              - Effect: Allow
                Action: secretsmanager:GetSecretValue
                Resource: !Ref ConnectionsSecretArn
              - !If
                - HasDatabaseSecret
                - Effect: Allow
                  Action: secretsmanager:GetSecretValue
                  Resource: !Ref DatabaseSecretArn
                - !Ref AWS::NoValue
              - !If
                - HasSettings
                - Effect: Allow
                  Action: s3:GetObject
                  Resource: !Sub arn:${AWS::Partition}:s3:::${SettingsBucket}/${SettingsFolder}/*
                - !Ref AWS::NoValue

  Reprocessor:
    Type: AWS::Serverless::Function
    Condition: HasReprocessor
    DependsOn: ReprocessorLogs
    Metadata: { BuildMethod: makefile, ContextPath: ., WorkingDirectory: . }
    Properties:
      FunctionName: !Sub ${AWS::StackName}-reprocessor
      CodeUri: target/lambda/reprocessor/
      Role: !GetAtt ReprocessorRole.Arn
      MemorySize: 1024
      Timeout: 300
      VpcConfig: !If
        - HasVpc
        - { SubnetIds: !Split [",", !Ref SubnetIds], SecurityGroupIds: !Split [",", !Ref SecurityGroupIds] }
        - !Ref AWS::NoValue
      Environment:
        Variables:
          FRESHET_SECRET: !Ref ConnectionsSecretArn
          FRESHET_DATABASE_SECRET: !Ref DatabaseSecretArn
      EventInvokeConfig:
        DestinationConfig:
          OnFailure: { Type: SQS, Destination: !GetAtt ReprocessDeadLetters.Arn }
      Events:
        ReprocessMessages:
          Type: SQS
          Properties:
            Queue: !GetAtt ReprocessQueue.Arn
            BatchSize: 1
            FunctionResponseTypes: [ReportBatchItemFailures]
            ScalingConfig: { MaximumConcurrency: !FindInMap [Workers, !Ref ReprocessConcurrency, Count] }
        Verify:
          Type: Schedule
          Properties:
            Schedule: !Ref VerifySchedule
            State: !Ref SchedulesState
            Input: '{"version": 1, "type": "verify"}'
            DeadLetterConfig: { Arn: !GetAtt ReprocessDeadLetters.Arn }
  ReprocessorLogs:
    Type: AWS::Logs::LogGroup
    Condition: HasReprocessor
    Properties:
      LogGroupName: !Sub /aws/lambda/${AWS::StackName}-reprocessor
      RetentionInDays: !Ref LogRetentionDays
  ReprocessorRole:
    Type: AWS::IAM::Role
    Condition: HasReprocessor
    Properties:
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement: [{ Effect: Allow, Principal: { Service: lambda.amazonaws.com }, Action: "sts:AssumeRole" }]
      ManagedPolicyArns: !If
        - HasVpc
        - [!Sub "arn:${AWS::Partition}:iam::aws:policy/service-role/AWSLambdaVPCAccessExecutionRole"]
        - !Ref AWS::NoValue
      Policies:
        - PolicyName: own
          PolicyDocument:
            Version: "2012-10-17"
            Statement:
              - Effect: Allow
                Action: ["logs:CreateLogStream", "logs:PutLogEvents"]
                Resource: !GetAtt ReprocessorLogs.Arn
              - Effect: Allow
                Action: ["sqs:ReceiveMessage", "sqs:DeleteMessage", "sqs:GetQueueAttributes", "sqs:ChangeMessageVisibility"]
                Resource: !GetAtt ReprocessQueue.Arn
              - Effect: Allow
                Action: sqs:SendMessage
                Resource:
                  - !GetAtt ChangesQueue.Arn
                  - !GetAtt CacheQueue.Arn
                  - !GetAtt ReprocessQueue.Arn
                  - !GetAtt NoticeQueue.Arn
                  - !GetAtt ReprocessDeadLetters.Arn
              - Effect: Allow
                Action: s3:GetObject
                Resource: !Sub ${Bucket.Arn}/terms/*
              - Effect: Allow
                Action: s3:ListBucket
                Resource: !GetAtt Bucket.Arn # Without it, a missing object looks like a denied one.
              - Effect: Allow
                Action: secretsmanager:GetSecretValue
                Resource: !Ref ConnectionsSecretArn
              - !If
                - HasDatabaseSecret
                - Effect: Allow
                  Action: secretsmanager:GetSecretValue
                  Resource: !Ref DatabaseSecretArn
                - !Ref AWS::NoValue
              - !If
                - HasSettings
                - Effect: Allow
                  Action: s3:GetObject
                  Resource: !Sub arn:${AWS::Partition}:s3:::${SettingsBucket}/${SettingsFolder}/*
                - !Ref AWS::NoValue
              - !If
                - HasSearchDomain
                - Effect: Allow
                  Action: ["es:ESHttpGet", "es:ESHttpPost", "es:ESHttpPut", "es:ESHttpDelete"]
                  Resource: !Sub ${SearchDomainArn}/*
                - !Ref AWS::NoValue

  PoolRefresher:
    Type: AWS::Serverless::Function
    Condition: HasPool
    DependsOn: PoolRefresherLogs
    Metadata: { BuildMethod: makefile, ContextPath: ., WorkingDirectory: . }
    Properties:
      FunctionName: !Sub ${AWS::StackName}-pool-refresher
      CodeUri: target/lambda/pool-refresher/
      Role: !GetAtt PoolRefresherRole.Arn
      MemorySize: 512
      Timeout: 600
      VpcConfig: !If
        - HasVpc
        - { SubnetIds: !Split [",", !Ref SubnetIds], SecurityGroupIds: !Split [",", !Ref SecurityGroupIds] }
        - !Ref AWS::NoValue
      Environment:
        Variables:
          FRESHET_SECRET: !Ref ConnectionsSecretArn
          FRESHET_DATABASE_SECRET: !Ref DatabaseSecretArn
      EventInvokeConfig:
        DestinationConfig:
          OnFailure: { Type: SQS, Destination: !GetAtt PoolDeadLetters.Arn }
      Events:
        PoolMessages:
          Type: SQS
          Properties:
            Queue: !GetAtt PoolQueue.Arn
            BatchSize: 1
            FunctionResponseTypes: [ReportBatchItemFailures]
            ScalingConfig: { MaximumConcurrency: 2 }
        Fill:
          Type: Schedule
          Properties:
            Schedule: !Ref PoolSchedule
            State: !Ref SchedulesState
            Input: '{"version": 1, "type": "fill_pool"}'
            DeadLetterConfig: { Arn: !GetAtt PoolDeadLetters.Arn }
  PoolRefresherLogs:
    Type: AWS::Logs::LogGroup
    Condition: HasPool
    Properties:
      LogGroupName: !Sub /aws/lambda/${AWS::StackName}-pool-refresher
      RetentionInDays: !Ref LogRetentionDays
  PoolRefresherRole:
    Type: AWS::IAM::Role
    Condition: HasPool
    Properties:
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement: [{ Effect: Allow, Principal: { Service: lambda.amazonaws.com }, Action: "sts:AssumeRole" }]
      ManagedPolicyArns: !If
        - HasVpc
        - [!Sub "arn:${AWS::Partition}:iam::aws:policy/service-role/AWSLambdaVPCAccessExecutionRole"]
        - !Ref AWS::NoValue
      Policies:
        - PolicyName: own
          PolicyDocument:
            Version: "2012-10-17"
            Statement:
              - Effect: Allow
                Action: ["logs:CreateLogStream", "logs:PutLogEvents"]
                Resource: !GetAtt PoolRefresherLogs.Arn
              - Effect: Allow
                Action: ["sqs:ReceiveMessage", "sqs:DeleteMessage", "sqs:GetQueueAttributes", "sqs:ChangeMessageVisibility"]
                Resource: !GetAtt PoolQueue.Arn
              - Effect: Allow
                Action: sqs:SendMessage
                Resource:
                  - !GetAtt ChangesQueue.Arn
                  - !GetAtt PoolQueue.Arn
                  - !GetAtt PoolDeadLetters.Arn
              - Effect: Allow
                Action: secretsmanager:GetSecretValue
                Resource: !Ref ConnectionsSecretArn
              - !If
                - HasDatabaseSecret
                - Effect: Allow
                  Action: secretsmanager:GetSecretValue
                  Resource: !Ref DatabaseSecretArn
                - !Ref AWS::NoValue
              - !If
                - HasSettings
                - Effect: Allow
                  Action: s3:GetObject
                  Resource: !Sub arn:${AWS::Partition}:s3:::${SettingsBucket}/${SettingsFolder}/*
                - !Ref AWS::NoValue
              - !If
                - HasSearchDomain
                - Effect: Allow
                  Action: ["es:ESHttpGet", "es:ESHttpPost", "es:ESHttpDelete"]
                  Resource: !Sub ${SearchDomainArn}/*
                - !Ref AWS::NoValue

  SearchApi:
    Type: AWS::Serverless::Function
    Condition: HasSearchApi
    DependsOn: SearchApiLogs
    Metadata: { BuildMethod: makefile, ContextPath: ., WorkingDirectory: . }
    Properties:
      FunctionName: !Sub ${AWS::StackName}-search-api
      CodeUri: target/lambda/search-api/
      Role: !GetAtt SearchApiRole.Arn
      MemorySize: 512
      Timeout: 25
      VpcConfig: !If
        - HasVpc
        - { SubnetIds: !Split [",", !Ref SubnetIds], SecurityGroupIds: !Split [",", !Ref SecurityGroupIds] }
        - !Ref AWS::NoValue
      Environment:
        Variables:
          USE_INDEX_BASED_SENSITIVITY: !Ref UseIndexBasedSensitivity
          FRESHET_SECRET: !Ref ConnectionsSecretArn
          FRESHET_DATABASE_SECRET: !Ref DatabaseSecretArn
      ReservedConcurrentExecutions: !If [HasSearchConcurrency, !Ref SearchConcurrency, !Ref AWS::NoValue]
      FunctionUrlConfig:
        AuthType: AWS_IAM
  SearchApiLogs:
    Type: AWS::Logs::LogGroup
    Condition: HasSearchApi
    Properties:
      LogGroupName: !Sub /aws/lambda/${AWS::StackName}-search-api
      RetentionInDays: !Ref LogRetentionDays
  SearchApiRole:
    Type: AWS::IAM::Role
    Condition: HasSearchApi
    Properties:
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement: [{ Effect: Allow, Principal: { Service: lambda.amazonaws.com }, Action: "sts:AssumeRole" }]
      ManagedPolicyArns: !If
        - HasVpc
        - [!Sub "arn:${AWS::Partition}:iam::aws:policy/service-role/AWSLambdaVPCAccessExecutionRole"]
        - !Ref AWS::NoValue
      Policies:
        - PolicyName: own
          PolicyDocument:
            Version: "2012-10-17"
            Statement:
              - Effect: Allow
                Action: ["logs:CreateLogStream", "logs:PutLogEvents"]
                Resource: !GetAtt SearchApiLogs.Arn
              - Effect: Allow
                Action: sqs:SendMessage
                Resource: !GetAtt ModerationQueue.Arn
              - Effect: Allow
                Action: secretsmanager:GetSecretValue
                Resource: !Ref ConnectionsSecretArn
              - !If
                - HasDatabaseSecret
                - Effect: Allow
                  Action: secretsmanager:GetSecretValue
                  Resource: !Ref DatabaseSecretArn
                - !Ref AWS::NoValue
              - !If
                - HasSettings
                - Effect: Allow
                  Action: s3:GetObject
                  Resource: !Sub arn:${AWS::Partition}:s3:::${SettingsBucket}/${SettingsFolder}/*
                - !Ref AWS::NoValue
              - !If
                - HasSearchDomain
                - Effect: Allow
                  Action: ["es:ESHttpGet", "es:ESHttpPost"]
                  Resource: !Sub ${SearchDomainArn}/*
                - !Ref AWS::NoValue

  # The search-api's code, in a function of its own, so that visitors take nothing from signed callers.
  PublicSearchApi:
    Type: AWS::Serverless::Function
    Condition: HasPublicSearch
    DependsOn: PublicSearchApiLogs
    Metadata: { BuildMethod: makefile, ContextPath: ., WorkingDirectory: . }
    Properties:
      FunctionName: !Sub ${AWS::StackName}-public-search
      CodeUri: target/lambda/search-api/
      Role: !GetAtt PublicSearchApiRole.Arn
      MemorySize: 512
      Timeout: 25
      VpcConfig: !If
        - HasVpc
        - { SubnetIds: !Split [",", !Ref SubnetIds], SecurityGroupIds: !Split [",", !Ref SecurityGroupIds] }
        - !Ref AWS::NoValue
      Environment:
        Variables:
          USE_INDEX_BASED_SENSITIVITY: !Ref UseIndexBasedSensitivity
          FRESHET_SECRET: !Ref ConnectionsSecretArn
          FRESHET_IS_PUBLIC: "true"
      ReservedConcurrentExecutions: !Ref PublicSearchConcurrency
      FunctionUrlConfig:
        AuthType: NONE
  PublicSearchApiLogs:
    Type: AWS::Logs::LogGroup
    Condition: HasPublicSearch
    Properties:
      LogGroupName: !Sub /aws/lambda/${AWS::StackName}-public-search
      RetentionInDays: !Ref LogRetentionDays
  PublicSearchApiRole:
    Type: AWS::IAM::Role
    Condition: HasPublicSearch
    Properties:
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement: [{ Effect: Allow, Principal: { Service: lambda.amazonaws.com }, Action: "sts:AssumeRole" }]
      ManagedPolicyArns: !If
        - HasVpc
        - [!Sub "arn:${AWS::Partition}:iam::aws:policy/service-role/AWSLambdaVPCAccessExecutionRole"]
        - !Ref AWS::NoValue
      Policies:
        - PolicyName: own
          PolicyDocument:
            Version: "2012-10-17"
            Statement:
              - Effect: Allow
                Action: ["logs:CreateLogStream", "logs:PutLogEvents"]
                Resource: !GetAtt PublicSearchApiLogs.Arn
              - Effect: Allow
                Action: secretsmanager:GetSecretValue
                Resource: !Ref ConnectionsSecretArn
              - !If
                - HasSettings
                - Effect: Allow
                  Action: s3:GetObject
                  Resource: !Sub arn:${AWS::Partition}:s3:::${SettingsBucket}/${SettingsFolder}/*
                - !Ref AWS::NoValue
              - !If
                - HasSearchDomain
                - Effect: Allow
                  Action: ["es:ESHttpGet", "es:ESHttpPost"]
                  Resource: !Sub ${SearchDomainArn}/*
                - !Ref AWS::NoValue

  SlackNotifier:
    Type: AWS::Serverless::Function
    Condition: HasSlack
    DependsOn: SlackNotifierLogs
    Metadata: { BuildMethod: makefile, ContextPath: ., WorkingDirectory: . }
    Properties:
      FunctionName: !Sub ${AWS::StackName}-slack-notifier
      CodeUri: target/lambda/slack-notifier/
      Role: !GetAtt SlackNotifierRole.Arn
      MemorySize: 128
      Timeout: 40
      Environment:
        Variables:
          FRESHET_SECRET: !Ref SlackSecretArn
          FRESHET_SETTINGS: ""
      Events:
        NoticeMessages:
          Type: SQS
          Properties:
            Queue: !GetAtt NoticeQueue.Arn
            BatchSize: 1
            FunctionResponseTypes: [ReportBatchItemFailures]
            ScalingConfig: { MaximumConcurrency: 2 }
  SlackNotifierLogs:
    Type: AWS::Logs::LogGroup
    Condition: HasSlack
    Properties:
      LogGroupName: !Sub /aws/lambda/${AWS::StackName}-slack-notifier
      RetentionInDays: !Ref LogRetentionDays
  SlackNotifierRole:
    Type: AWS::IAM::Role
    Condition: HasSlack
    Properties:
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement: [{ Effect: Allow, Principal: { Service: lambda.amazonaws.com }, Action: "sts:AssumeRole" }]
      Policies:
        - PolicyName: own
          PolicyDocument:
            Version: "2012-10-17"
            Statement:
              - Effect: Allow
                Action: ["logs:CreateLogStream", "logs:PutLogEvents"]
                Resource: !GetAtt SlackNotifierLogs.Arn
              - Effect: Allow
                Action: ["sqs:ReceiveMessage", "sqs:DeleteMessage", "sqs:GetQueueAttributes", "sqs:ChangeMessageVisibility"]
                Resource: !GetAtt NoticeQueue.Arn
              - Effect: Allow
                Action: secretsmanager:GetSecretValue
                Resource: !Ref SlackSecretArn

  TermsDeadLettersAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: A message was given up on. See "Dead letters" in docs/runbook.md.
      Namespace: AWS/SQS
      MetricName: ApproximateNumberOfMessagesVisible
      Dimensions: [{ Name: QueueName, Value: !GetAtt TermsDeadLetters.QueueName }]
      Statistic: Maximum
      Period: 300
      EvaluationPeriods: 1
      ComparisonOperator: GreaterThanThreshold
      Threshold: 0
      TreatMissingData: notBreaching
      AlarmActions: !If [HasAlarmTopic, [!Ref AlarmTopicArn], !Ref AWS::NoValue]

  IndexDeadLettersAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: A message was given up on. See "Dead letters" in docs/runbook.md.
      Namespace: AWS/SQS
      MetricName: ApproximateNumberOfMessagesVisible
      Dimensions: [{ Name: QueueName, Value: !GetAtt IndexDeadLetters.QueueName }]
      Statistic: Maximum
      Period: 300
      EvaluationPeriods: 1
      ComparisonOperator: GreaterThanThreshold
      Threshold: 0
      TreatMissingData: notBreaching
      AlarmActions: !If [HasAlarmTopic, [!Ref AlarmTopicArn], !Ref AWS::NoValue]

  ModerationDeadLettersAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: A message was given up on. See "Dead letters" in docs/runbook.md.
      Namespace: AWS/SQS
      MetricName: ApproximateNumberOfMessagesVisible
      Dimensions: [{ Name: QueueName, Value: !GetAtt ModerationDeadLetters.QueueName }]
      Statistic: Maximum
      Period: 300
      EvaluationPeriods: 1
      ComparisonOperator: GreaterThanThreshold
      Threshold: 0
      TreatMissingData: notBreaching
      AlarmActions: !If [HasAlarmTopic, [!Ref AlarmTopicArn], !Ref AWS::NoValue]

  ChangesDeadLettersAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: A message was given up on. See "Dead letters" in docs/runbook.md.
      Namespace: AWS/SQS
      MetricName: ApproximateNumberOfMessagesVisible
      Dimensions: [{ Name: QueueName, Value: !GetAtt ChangesDeadLetters.QueueName }]
      Statistic: Maximum
      Period: 300
      EvaluationPeriods: 1
      ComparisonOperator: GreaterThanThreshold
      Threshold: 0
      TreatMissingData: notBreaching
      AlarmActions: !If [HasAlarmTopic, [!Ref AlarmTopicArn], !Ref AWS::NoValue]

  UrgentCacheDeadLettersAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: A message was given up on. See "Dead letters" in docs/runbook.md.
      Namespace: AWS/SQS
      MetricName: ApproximateNumberOfMessagesVisible
      Dimensions: [{ Name: QueueName, Value: !GetAtt UrgentCacheDeadLetters.QueueName }]
      Statistic: Maximum
      Period: 300
      EvaluationPeriods: 1
      ComparisonOperator: GreaterThanThreshold
      Threshold: 0
      TreatMissingData: notBreaching
      AlarmActions: !If [HasAlarmTopic, [!Ref AlarmTopicArn], !Ref AWS::NoValue]

  CacheDeadLettersAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: A message was given up on. See "Dead letters" in docs/runbook.md.
      Namespace: AWS/SQS
      MetricName: ApproximateNumberOfMessagesVisible
      Dimensions: [{ Name: QueueName, Value: !GetAtt CacheDeadLetters.QueueName }]
      Statistic: Maximum
      Period: 300
      EvaluationPeriods: 1
      ComparisonOperator: GreaterThanThreshold
      Threshold: 0
      TreatMissingData: notBreaching
      AlarmActions: !If [HasAlarmTopic, [!Ref AlarmTopicArn], !Ref AWS::NoValue]

  UrgentPurgeDeadLettersAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: A message was given up on. See "Dead letters" in docs/runbook.md.
      Namespace: AWS/SQS
      MetricName: ApproximateNumberOfMessagesVisible
      Dimensions: [{ Name: QueueName, Value: !GetAtt UrgentPurgeDeadLetters.QueueName }]
      Statistic: Maximum
      Period: 300
      EvaluationPeriods: 1
      ComparisonOperator: GreaterThanThreshold
      Threshold: 0
      TreatMissingData: notBreaching
      AlarmActions: !If [HasAlarmTopic, [!Ref AlarmTopicArn], !Ref AWS::NoValue]

  PurgeDeadLettersAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: A message was given up on. See "Dead letters" in docs/runbook.md.
      Namespace: AWS/SQS
      MetricName: ApproximateNumberOfMessagesVisible
      Dimensions: [{ Name: QueueName, Value: !GetAtt PurgeDeadLetters.QueueName }]
      Statistic: Maximum
      Period: 300
      EvaluationPeriods: 1
      ComparisonOperator: GreaterThanThreshold
      Threshold: 0
      TreatMissingData: notBreaching
      AlarmActions: !If [HasAlarmTopic, [!Ref AlarmTopicArn], !Ref AWS::NoValue]

  PopularityDeadLettersAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: A message was given up on. See "Dead letters" in docs/runbook.md.
      Namespace: AWS/SQS
      MetricName: ApproximateNumberOfMessagesVisible
      Dimensions: [{ Name: QueueName, Value: !GetAtt PopularityDeadLetters.QueueName }]
      Statistic: Maximum
      Period: 300
      EvaluationPeriods: 1
      ComparisonOperator: GreaterThanThreshold
      Threshold: 0
      TreatMissingData: notBreaching
      AlarmActions: !If [HasAlarmTopic, [!Ref AlarmTopicArn], !Ref AWS::NoValue]

  ReprocessDeadLettersAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: A message was given up on. See "Dead letters" in docs/runbook.md.
      Namespace: AWS/SQS
      MetricName: ApproximateNumberOfMessagesVisible
      Dimensions: [{ Name: QueueName, Value: !GetAtt ReprocessDeadLetters.QueueName }]
      Statistic: Maximum
      Period: 300
      EvaluationPeriods: 1
      ComparisonOperator: GreaterThanThreshold
      Threshold: 0
      TreatMissingData: notBreaching
      AlarmActions: !If [HasAlarmTopic, [!Ref AlarmTopicArn], !Ref AWS::NoValue]

  PoolDeadLettersAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: A message was given up on. See "Dead letters" in docs/runbook.md.
      Namespace: AWS/SQS
      MetricName: ApproximateNumberOfMessagesVisible
      Dimensions: [{ Name: QueueName, Value: !GetAtt PoolDeadLetters.QueueName }]
      Statistic: Maximum
      Period: 300
      EvaluationPeriods: 1
      ComparisonOperator: GreaterThanThreshold
      Threshold: 0
      TreatMissingData: notBreaching
      AlarmActions: !If [HasAlarmTopic, [!Ref AlarmTopicArn], !Ref AWS::NoValue]

  NoticeDeadLettersAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: A message was given up on. See "Dead letters" in docs/runbook.md.
      Namespace: AWS/SQS
      MetricName: ApproximateNumberOfMessagesVisible
      Dimensions: [{ Name: QueueName, Value: !GetAtt NoticeDeadLetters.QueueName }]
      Statistic: Maximum
      Period: 300
      EvaluationPeriods: 1
      ComparisonOperator: GreaterThanThreshold
      Threshold: 0
      TreatMissingData: notBreaching
      AlarmActions: !If [HasAlarmTopic, [!Ref AlarmTopicArn], !Ref AWS::NoValue]

  StalledRunAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: A run has finished no range for an hour. See "Stalled run" in docs/runbook.md.
      Namespace: freshet
      MetricName: RunQuietSeconds
      Dimensions: [{ Name: Stack, Value: !Ref AWS::StackName }]
      Statistic: Maximum
      Period: 300
      EvaluationPeriods: 1
      ComparisonOperator: GreaterThanThreshold
      Threshold: 3600
      TreatMissingData: notBreaching
      AlarmActions: !If [HasAlarmTopic, [!Ref AlarmTopicArn], !Ref AWS::NoValue]

  FailedRunAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: A run failed or was refused. See "Failed run" in docs/runbook.md.
      Namespace: freshet
      MetricName: RunsFailed
      Dimensions: [{ Name: Stack, Value: !Ref AWS::StackName }]
      Statistic: Maximum
      Period: 300
      EvaluationPeriods: 1
      ComparisonOperator: GreaterThanThreshold
      Threshold: 0
      TreatMissingData: notBreaching
      AlarmActions: !If [HasAlarmTopic, [!Ref AlarmTopicArn], !Ref AWS::NoValue]

  OldestChangeAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: A change has waited for 15 minutes, or no drain is running. See "Oldest change" in docs/runbook.md.
      Namespace: freshet
      MetricName: OldestChangeSeconds
      Dimensions: [{ Name: Stack, Value: !Ref AWS::StackName }]
      Statistic: Maximum
      Period: 300
      EvaluationPeriods: 2
      ComparisonOperator: GreaterThanThreshold
      Threshold: 900
      TreatMissingData: breaching
      AlarmActions: !If [HasAlarmTopic, [!Ref AlarmTopicArn], !Ref AWS::NoValue]

  SlotAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: The replication slot holds much write-ahead log. See "Slot" in docs/runbook.md.
      Namespace: freshet
      MetricName: SlotHeldBytes
      Dimensions: [{ Name: Stack, Value: !Ref AWS::StackName }]
      Statistic: Maximum
      Period: 300
      EvaluationPeriods: 2
      ComparisonOperator: GreaterThanThreshold
      Threshold: !Ref SlotAlarmBytes
      TreatMissingData: notBreaching
      AlarmActions: !If [HasAlarmTopic, [!Ref AlarmTopicArn], !Ref AWS::NoValue]

  ProblemsAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: A collection has had a problem for ten minutes. See "Problems" in docs/runbook.md.
      Namespace: freshet
      MetricName: Problems
      Dimensions: [{ Name: Stack, Value: !Ref AWS::StackName }]
      Statistic: Maximum
      Period: 300
      EvaluationPeriods: 2
      ComparisonOperator: GreaterThanThreshold
      Threshold: 0
      TreatMissingData: notBreaching
      AlarmActions: !If [HasAlarmTopic, [!Ref AlarmTopicArn], !Ref AWS::NoValue]

  DriftAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: The last verify found differences. See "Drift" in docs/runbook.md.
      Namespace: freshet
      MetricName: Drift
      Dimensions: [{ Name: Stack, Value: !Ref AWS::StackName }]
      Statistic: Maximum
      Period: 86400
      EvaluationPeriods: 1
      ComparisonOperator: GreaterThanThreshold
      Threshold: 0
      TreatMissingData: ignore
      AlarmActions: !If [HasAlarmTopic, [!Ref AlarmTopicArn], !Ref AWS::NoValue]

  Dashboard:
    Type: AWS::CloudWatch::Dashboard
    Properties:
      DashboardName: !Sub ${AWS::StackName}-${AWS::Region}
      DashboardBody: !Sub |
        {"widgets": [
          {"type": "metric", "width": 8, "properties": {"title": "Rows processed", "region": "${AWS::Region}", "stat": "Sum", "metrics": [
            ["freshet", "RowsProcessed", "Stack", "${AWS::StackName}"]]}},
          {"type": "metric", "width": 8, "properties": {"title": "Queued changes", "region": "${AWS::Region}", "stat": "Maximum", "metrics": [
            ["freshet", "QueuedChanges", "Stack", "${AWS::StackName}"]]}},
          {"type": "metric", "width": 8, "properties": {"title": "Seconds without progress", "region": "${AWS::Region}", "stat": "Maximum", "metrics": [
            ["freshet", "OldestChangeSeconds", "Stack", "${AWS::StackName}"],
            ["freshet", "RunQuietSeconds", "Stack", "${AWS::StackName}"]]}},
          {"type": "metric", "width": 8, "properties": {"title": "Drift and failures", "region": "${AWS::Region}", "stat": "Maximum", "metrics": [
            ["freshet", "Missing", "Stack", "${AWS::StackName}"],
            ["freshet", "Stale", "Stack", "${AWS::StackName}"],
            ["freshet", "Orphaned", "Stack", "${AWS::StackName}"],
            ["freshet", "RunsFailed", "Stack", "${AWS::StackName}"]]}},
          {"type": "metric", "width": 8, "properties": {"title": "Age of the oldest message", "region": "${AWS::Region}", "stat": "Maximum", "metrics": [
            ["AWS/SQS", "ApproximateAgeOfOldestMessage", "QueueName", "${AWS::StackName}-moderation"],
            ["AWS/SQS", "ApproximateAgeOfOldestMessage", "QueueName", "${AWS::StackName}-urgent-cache"],
            ["AWS/SQS", "ApproximateAgeOfOldestMessage", "QueueName", "${AWS::StackName}-urgent-purge"],
            ["AWS/SQS", "ApproximateAgeOfOldestMessage", "QueueName", "${AWS::StackName}-cache"],
            ["AWS/SQS", "ApproximateAgeOfOldestMessage", "QueueName", "${AWS::StackName}-purge"]]}},
          {"type": "metric", "width": 8, "properties": {"title": "Recommendation pool", "region": "${AWS::Region}", "stat": "Maximum", "metrics": [
            ["freshet", "PoolTasks", "Stack", "${AWS::StackName}"],
            ["freshet", "RecommenderErrors", "Stack", "${AWS::StackName}"]]}}
        ]}

# `freshet --stack NAME` reads these.
Outputs:
  TermsQueueUrl:
    Value: !Ref TermsQueue
  IndexQueueUrl:
    Value: !Ref IndexQueue
  ModerationQueueUrl:
    Value: !Ref ModerationQueue
  ChangesQueueUrl:
    Value: !Ref ChangesQueue
  UrgentCacheQueueUrl:
    Value: !Ref UrgentCacheQueue
  CacheQueueUrl:
    Value: !Ref CacheQueue
  UrgentPurgeQueueUrl:
    Value: !Ref UrgentPurgeQueue
  PurgeQueueUrl:
    Value: !Ref PurgeQueue
  PopularityQueueUrl:
    Value: !Ref PopularityQueue
  ReprocessQueueUrl:
    Value: !Ref ReprocessQueue
  PoolQueueUrl:
    Value: !Ref PoolQueue
  NoticeQueueUrl:
    Value: !Ref NoticeQueue
  ConnectionsSecretArn:
    Value: !Ref ConnectionsSecretArn
  DatabaseSecretArn:
    Value: !If [HasDatabaseSecret, !Ref DatabaseSecretArn, none]
  SettingsUri:
    Value: !If [HasSettings, !Sub "s3://${SettingsBucket}/${SettingsFolder}/freshet.toml", none]
  BucketName:
    Value: !Ref Bucket
  SearchUrl:
    Condition: HasSearchApi
    Value: !GetAtt SearchApiUrl.FunctionUrl
  PublicSearchUrl:
    Condition: HasPublicSearch
    Value: !GetAtt PublicSearchApiUrl.FunctionUrl
  # Under fine-grained access control, map each of these to a role of the search domain.
  BatchIndexerRoleArn:
    Value: !GetAtt BatchIndexerRole.Arn
  ReprocessorRoleArn:
    Condition: HasReprocessor
    Value: !GetAtt ReprocessorRole.Arn
  PoolRefresherRoleArn:
    Condition: HasPool
    Value: !GetAtt PoolRefresherRole.Arn
  SearchApiRoleArn:
    Condition: HasSearchApi
    Value: !GetAtt SearchApiRole.Arn
  PublicSearchApiRoleArn:
    Condition: HasPublicSearch
    Value: !GetAtt PublicSearchApiRole.Arn
