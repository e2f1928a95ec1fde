# insitu for the streaming track of big-ann-benchmarks, on any data set. bench/README.md says where it goes.
any:
  insitu:
    module: neurips23.streaming.insitu.insitu
    constructor: Insitu
    docker-tag: neurips23-streaming-insitu
    base-args: ["@metric"]
    run-groups:
      default:
        # Each of these two is a string that holds a JSON list. The first has the keywords of `insitu.create`.
        args: '[{}]'
        query-args: '[{"recall": 0.95}, {"recall": 0.99}]'
