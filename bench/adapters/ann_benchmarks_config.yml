# insitu for ann-benchmarks: one default build, searched at each recall target. bench/README.md says where it goes.
# The targets start low because ordinary queries get more recall than they ask for.
float:
  any:
    - name: insitu
      module: ann_benchmarks.algorithms.insitu
      constructor: Insitu
      docker_tag: ann-benchmarks-insitu
      disabled: false
      base_args: ["@metric"]
      run_groups:
        default:
          args: {}
          query_args: [[0.1, 0.3, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.98, 0.99, 0.995, 0.999]]
