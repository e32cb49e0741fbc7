AWSTemplateFormatVersion: "2010-09-09"
Transform: AWS::Serverless-2016-10-31
Description: freshet's functions for `sam local` only. Never deploy it, since its API is open to all.

# `sam local` resolves no queue and no secret, and passes on only the variables that a template declares.
# infra/local/sam-local gives each of these its value.

Globals:
  Function:
    Runtime: provided.al2023
    Handler: bootstrap
    MemorySize: 1024
    Timeout: 120
    Architectures: [!Ref Architecture]
    Environment:
      Variables:
        AWS_ENDPOINT_URL: ""
        AWS_EC2_METADATA_DISABLED: ""
        DATABASE_URL: ""
        ELASTICSEARCH_URL: ""
        REDIS_URL: ""
        CLOUDFLARE_API_URL: ""
        CLOUDFLARE_API_TOKEN: ""
        CLOUDFLARE_ZONE_ID: ""
        SLACK_WEBHOOK_URL: ""
        SENSITIVE_TERMS_URL: ""
        FRESHET_USE_MOCK_TERMS: ""
        FRESHET_STACK_NAME: ""
        FRESHET_BUCKET: ""
        FRESHET_SETTINGS: ""
        TERMS_QUEUE_URL: ""
        INDEX_QUEUE_URL: ""
        MODERATION_QUEUE_URL: ""
        CHANGES_QUEUE_URL: ""
        URGENT_CACHE_QUEUE_URL: ""
        CACHE_QUEUE_URL: ""
        URGENT_PURGE_QUEUE_URL: ""
        PURGE_QUEUE_URL: ""
        POPULARITY_QUEUE_URL: ""
        REPROCESS_QUEUE_URL: ""
        POOL_QUEUE_URL: ""
        NOTICE_QUEUE_URL: ""

Parameters:
  Architecture:
    Type: String
    Default: x86_64

Resources:
  TermsFetcher:
    Type: AWS::Serverless::Function
    Properties:
      CodeUri: ../../target/lambda/terms-fetcher/
  BatchIndexer:
    Type: AWS::Serverless::Function
    Properties:
      CodeUri: ../../target/lambda/batch-indexer/
  CacheKeyCleaner:
    Type: AWS::Serverless::Function
    Properties:
      CodeUri: ../../target/lambda/cache-key-cleaner/
  CloudflarePurger:
    Type: AWS::Serverless::Function
    Properties:
      CodeUri: ../../target/lambda/cloudflare-purger/
  PopularityUpdater:
    Type: AWS::Serverless::Function
    Properties:
      CodeUri: ../../target/lambda/popularity-updater/
  Reprocessor:
    Type: AWS::Serverless::Function
    Properties:
      CodeUri: ../../target/lambda/reprocessor/
  PoolRefresher:
    Type: AWS::Serverless::Function
    Properties:
      CodeUri: ../../target/lambda/pool-refresher/
  SlackNotifier:
    Type: AWS::Serverless::Function
    Properties:
      CodeUri: ../../target/lambda/slack-notifier/
  SearchApi:
    Type: AWS::Serverless::Function
    Properties:
      CodeUri: ../../target/lambda/search-api/
      Events:
        AnyRequest:
          Type: HttpApi
