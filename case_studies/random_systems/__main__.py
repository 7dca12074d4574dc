from case_studies.random_systems.study import main

main()
