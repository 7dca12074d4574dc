from case_studies.coverage.studies import main

main()
