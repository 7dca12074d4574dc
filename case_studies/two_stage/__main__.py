from case_studies.two_stage.studies import main

if __name__ == "__main__":
    main()
